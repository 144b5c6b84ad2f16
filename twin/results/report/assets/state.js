// The state at the end of a recording: a map and a table of one kind of channel.

const STATE_COLOURS = ["#ffffcc", "#a1dab4", "#41b6c4", "#2c7fb8", "#253494"].map((c, n) => [
  n / 4,
  c,
]);
const SUSPECT = "#d55e00";
const MOST_STATE_ROWS = 1000;
const STATE_HEADINGS = ["Place", "Estimate, with 95% interval", "Last reading", "Held-out RMSE"];

function setUpState() {
  const names = data.state.kinds.map((kind, n) => [n, capital(kind.name)]);
  offer("state-kind", names, showState);
  element("state-filter").oninput = listState;
  return showState();
}

const stateKind = () => data.state.kinds[chosen("state-kind")];

async function showState() {
  listState();
  const diagram = data.diagrams.find((each) => each.name === stateKind().network);
  element("state-map").parentElement.hidden = !diagram;
  if (!diagram) return;
  const plot = await drawState(diagram, stateKind());
  plot.removeAllListeners("plotly_click");
  plot.on("plotly_click", ({ points: [{ customdata }] }) => {
    if (Number.isInteger(customdata)) goToChannel(customdata, data.state.estimator);
  });
}

function listState() {
  const { channels, cells, name, unit } = stateKind();
  const filter = element("state-filter").value.toLowerCase();
  const rows = [...channels.keys()].filter((n) => cells[n][0].toLowerCase().includes(filter));
  const columns = [...STATE_HEADINGS.keys()].filter((n) => cells.some((row) => row[n]));
  const cell = (tag, column, ...content) => {
    const made = Object.assign(document.createElement(tag), { className: column ? "" : "text" });
    made.append(...content);
    return made;
  };
  const line = (...made) => {
    const row = document.createElement("tr");
    row.append(...made);
    return row;
  };
  const table = element("state-values");
  table.tHead.replaceChildren(line(...columns.map((n) => cell("th", n, STATE_HEADINGS[n]))));
  table.tBodies[0].replaceChildren(
    ...rows.slice(0, MOST_STATE_ROWS).map((row) => {
      const link = Object.assign(document.createElement("a"), { href: "#channels" });
      link.textContent = cells[row][0];
      Object.assign(link.dataset, { channel: channels[row], estimator: data.state.estimator });
      const marks = [
        data.state.suspects.includes(channels[row]) && "suspect",
        data.state.hidden.includes(channels[row]) && "held out",
      ]
        .filter(Boolean)
        .map((text) =>
          Object.assign(document.createElement("mark"), { textContent: text, title: text }),
        );
      return line(
        cell("td", 0, link, ...marks),
        ...columns.slice(1).map((n) => cell("td", n, cells[row][n])),
      );
    }),
  );
  element("state-title").textContent = `${capital(name)} (${unit})`;
  element("state-more").hidden = rows.length <= MOST_STATE_ROWS;
}

function drawState(diagram, kind) {
  const rowOf = new Map(kind.channels.map((channel, row) => [channel, row]));
  const [suspects, hidden] = [data.state.suspects, data.state.hidden].map((each) => new Set(each));
  const places = diagram.places
    .map((place) => ({
      ...place,
      x: place.at[0],
      y: place.at[1],
      couplings: [],
      rows: place.channels.filter((each) => rowOf.has(each)).map((each) => rowOf.get(each)),
      suspects: place.channels.filter((each) => suspects.has(each)),
    }))
    .filter((place) => place.node || place.rows.length || place.suspects.length);
  const few = places.filter((place) => place.node).length <= MOST_NAMED_NODES;
  if (few) placeLabels(places);
  const [size, outline] = [few ? 14 : 8, { color: INK, width: 0.8 }];
  const symbolOf = ({ rows }) => {
    const sensed = rows.map((row) => kind.channels[row]).filter((each) => data.measured.has(each));
    if (!sensed.length) return "circle";
    return sensed.every((each) => hidden.has(each)) ? "diamond" : "square";
  };
  const described = (place) =>
    [
      ...place.rows.map((row) => `${kind.cells[row][0]}: ${kind.cells[row][1]} ${kind.unit}`),
      ...place.suspects.map((each) => `suspect: ${data.channels[each]}`),
    ]
      .map(plain)
      .join("<br>") || plain(place.name);
  const markers = (own, more) => ({
    ...xy(own),
    mode: few ? "markers+text" : "markers",
    text: own.map((place) => (place.node ? plain(place.name) : "")),
    textposition: own.map((place) => place.side ?? "top center"),
    textfont: { size: 11, color: "#4a5561" },
    hovertext: own.map(described),
    hoverinfo: "text",
    customdata: own.map((place) => kind.channels[place.rows[0]] ?? place.suspects[0] ?? null),
    marker: { symbol: own.map(symbolOf), size, opacity: 1, line: outline, ...more },
    showlegend: false,
    cliponaxis: false,
  });
  const valued = places.filter((place) => place.rows.length);
  const mean = ({ rows }) => rows.reduce((sum, row) => sum + kind.values[row], 0) / rows.length;
  const title = { text: withUnit(capital(kind.name), kind.unit), side: "right" };
  const colorbar = { title, thickness: 10, len: 0.85, outlinewidth: 0 };
  const keys = { square: "measured", diamond: "held out", circle: "not measured" };
  const ringed = places.filter((place) => place.suspects.length);
  const traces = [
    ...edgeTraces(diagram.edges),
    markers(
      places.filter((place) => !place.rows.length),
      { color: "#fff", size: size / 2 },
    ),
    markers(valued, { color: valued.map(mean), colorscale: STATE_COLOURS, colorbar }),
    ...Object.entries(keys)
      .filter(([symbol]) => valued.some((place) => symbolOf(place) === symbol))
      .map(([symbol, name]) => legendKey(name, { symbol, color: "#fff", line: outline })),
    {
      name: "suspect sensor",
      ...xy(ringed),
      mode: "markers",
      marker: { symbol: "circle-open", size: size * 1.9, color: SUSPECT, line: { width: 2 } },
      hoverinfo: "skip",
      cliponaxis: false,
    },
  ];
  const margin = { l: 30, r: 30, t: 40, b: 14 };
  const axes = { xaxis: { visible: false }, yaxis: { visible: false } };
  return draw(
    "state-map",
    traces,
    { height: 430, margin, ...axes, hovermode: "closest" },
    "Click a place to plot it.",
    valued.some((place) => place.rows.length > 1) && "The colour is the mean of a bus's phases.",
  );
}
