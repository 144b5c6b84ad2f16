// Each network with its sensors and couplings, coloured by one estimator's error.

const MOST_NAMED_NODES = 70;
const LABEL_SIDES = [
  ["top center", 0, 1],
  ["bottom center", 0, -1],
  ["middle right", 1, 0],
  ["middle left", -1, 0],
  ["top right", 1, 1],
  ["top left", -1, 1],
  ["bottom right", 1, -1],
  ["bottom left", -1, -1],
];
const MOST_DECADES = 3;
// Lightness falls steadily, so the order survives colour blindness and grey print.
const ERROR_COLOURS = ["#fff3b8", "#fec44f", "#ec7014", "#a8330a", "#4d1606"].map((c, n) => [
  n / 4,
  c,
]);

function setUpNetworks() {
  const drawAll = () => Promise.all(data.diagrams.map(drawNetwork));
  if (element("network-estimator")) {
    offer(
      "network-estimator",
      data.ranking.map((n) => [n, data.estimators[n].name]),
      drawAll,
    );
  }
  data.diagrams.forEach((diagram, n) => {
    const scored = diagram.places.flatMap((place) => place.channels).filter(isScored);
    offer(`network-${n}-quantity`, quantityOptions(quantitiesOf(scored)), () =>
      drawNetwork(diagram, n),
    );
  });
  return drawAll().then((plots) => {
    for (const plot of plots) {
      plot.on("plotly_click", ({ points: [{ customdata }] }) => {
        if (Number.isInteger(customdata)) goToChannel(customdata, chosen("network-estimator"));
      });
    }
  });
}

function placeError(place, estimator, quantity) {
  const errors = place.channels
    .filter((channel) => data.quantityOf[channel] === quantity)
    .map((channel) => errorOf(estimator, channel))
    .filter((error) => error !== null);
  return errors.length ? Math.hypot(...errors) / Math.sqrt(errors.length) : null;
}

// One scale for all estimators, so that switching between them shows the difference.
function errorScale(diagram, quantity) {
  const logs = data.ranking
    .flatMap((estimator) => diagram.places.map((place) => placeError(place, estimator, quantity)))
    .filter((error) => error > 0)
    .map(Math.log10)
    .sort((a, b) => a - b);
  const cmax = logs.at(-1) ?? 0;
  // Nodes that are held at a set value have next to no error, and would stretch the scale.
  const visible = logs.filter((each) => each > cmax - MOST_DECADES);
  const cmin = Math.min(visible[Math.floor(visible.length / 10)] ?? 0, cmax - 0.1);
  const tickvals = [0, 1, 2, 3].map((n) => cmin + (n * (cmax - cmin)) / 3);
  const { name, unit } = data.quantities[quantity];
  const colorbar = {
    title: { text: withUnit(`${errorName()} of ${name}`, unit), side: "right" },
    tickvals,
    ticktext: tickvals.map((each) => (10 ** each).toPrecision(2)).map((t, n) => (n ? t : `≤ ${t}`)),
    thickness: 10,
    len: 0.85,
    outlinewidth: 0,
  };
  return { cmin, cmax, colorscale: ERROR_COLOURS, colorbar };
}

function edgeTraces(edges) {
  const kinds = [...new Set(edges.map((edge) => edge[4]))];
  let special = 0;
  return kinds.map((kind) => {
    const own = edges.filter((edge) => edge[4] === kind);
    const usual = ["branch", "line", "pipe"].includes(kind);
    return {
      name: plain(kind),
      x: own.flatMap((edge) => [edge[0], edge[2], null]),
      y: own.flatMap((edge) => [edge[1], edge[3], null]),
      mode: "lines",
      line: usual
        ? { color: "#a9b2bc", width: 1.3 }
        : { color: INK, width: 2.5, dash: DASHES[special++ % 4] },
      showlegend: !usual,
      hoverinfo: "skip",
    };
  });
}

// Gives each label the side of its node that has most room, the long labels of couplings first.
function placeLabels(places) {
  const taken = places.map(({ x, y }) => [x, y]);
  for (const place of [...places].sort((a, b) => b.couplings.length - a.couplings.length)) {
    if (!place.node) continue;
    const letters = place.couplings.length ? 12 : 2;
    const sides = LABEL_SIDES.map(([side, dx, dy]) => {
      const spots = [-1, 0, 1].map((n) => [
        place.x + 0.03 * dx + 0.006 * letters * (dx + n),
        place.y + 0.05 * dy,
      ]);
      const gaps = spots.flatMap(([x, y]) => taken.map(([u, v]) => Math.hypot(x - u, y - v)));
      const outside = spots.some(([x]) => Math.abs(x - 0.5) > 0.62);
      return {
        side,
        spots,
        crowding: outside ? Infinity : gaps.reduce((sum, gap) => sum + (gap + 0.01) ** -4, 0),
      };
    });
    const { side, spots } = largest(sides, (each) => -each.crowding);
    place.side = side;
    taken.push(...spots);
  }
}

function drawNetwork(diagram, number) {
  const estimator = chosen("network-estimator");
  const quantity = chosen(`network-${number}-quantity`);
  const places = diagram.places
    .map((place) => ({
      ...place,
      x: place.at[0],
      y: place.at[1],
      error: placeError(place, estimator, quantity),
      sensed: place.channels.filter((channel) => data.measured.has(channel)),
    }))
    .filter((place) => place.node || place.sensed.length || place.error !== null);
  const few = places.filter((place) => place.node).length <= MOST_NAMED_NODES;
  if (few) placeLabels(places);
  const sides = (own) => own.map((place) => place.side ?? "top center");
  const size = few ? 12 : 8;
  const outline = { color: INK, width: 0.8 };
  const markers = (own, colours) => ({
    ...xy(own),
    mode: few ? "markers+text" : "markers",
    text: own.map((place) => (place.node && !place.couplings.length ? plain(place.name) : "")),
    textposition: sides(own),
    textfont: { size: 10, color: "#4a5561" },
    hovertext: own.map((place) => describePlace(place, quantity)),
    hoverinfo: "text",
    customdata: own.map((place) => channelAt(place, estimator, quantity)),
    marker: {
      symbol: own.map((place) => (place.sensed.length ? "square" : "circle")),
      size: own.map((place) => (place.node || place.error !== null ? size : size / 2.4)),
      opacity: 1,
      line: outline,
      ...colours,
    },
    showlegend: false,
    cliponaxis: false,
  });
  const scored = places.filter((place) => place.error !== null);
  const coupled = places.filter((place) => place.couplings.length);
  const colours = scored.map((place) => Math.log10(place.error || 1e-30));
  const traces = [
    ...edgeTraces(diagram.edges),
    markers(
      places.filter((place) => place.error === null),
      { color: "#fff" },
    ),
    scored.length && markers(scored, { color: colours, ...errorScale(diagram, quantity) }),
    legendKey("sensor", { symbol: "square", color: "#fff", line: outline }),
    legendKey("no sensor", { symbol: "circle", color: "#fff", line: outline }),
    coupled.length && {
      name: "coupling",
      ...xy(coupled),
      mode: "markers+text",
      text: coupled.map((place) => plain(`${place.name} ↔ ${place.couplings.join(", ")}`)),
      textposition: sides(coupled),
      textfont: { size: 10.5, color: "#0062a0" },
      marker: { symbol: "circle-open", size: size * 1.9, color: "#0072b2", line: { width: 1.6 } },
      hoverinfo: "skip",
      cliponaxis: false,
    },
  ].filter(Boolean);
  const hidden = { visible: false };
  const margin = { l: 30, r: 30, t: 40, b: 14 };
  return draw(
    `network-${number}`,
    traces,
    { height: 430, margin, xaxis: { ...hidden }, yaxis: { ...hidden }, hovermode: "closest" },
    data.channels.length && "Click a node to plot it.",
  );
}

function describePlace(place, quantity) {
  const endings = place.sensed.map(
    (channel) => data.channels[channel].split("/").pop().split("@")[0],
  );
  return [
    place.name,
    place.error !== null &&
      `${errorName()} ${rounded(place.error)} ${data.quantities[quantity].unit}`,
    endings.length && `measures ${[...new Set(endings)].join(", ")}`,
    place.couplings.length && `coupled to ${place.couplings.join(", ")}`,
  ]
    .filter(Boolean)
    .map(plain)
    .join("<br>");
}

function channelAt(place, estimator, quantity) {
  const fitting = place.channels.filter((channel) => data.quantityOf[channel] === quantity);
  return largest(fitting, (channel) => errorOf(estimator, channel)) ?? place.channels[0] ?? null;
}
