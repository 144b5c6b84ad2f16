// The map of lost, late and flagged samples, by sensor and time.

const FATE_COLOURS = ["#e4e9ee", "#e69f00", "#1c2530", "#2f95d0"];
const [ON_TIME, LATE, LOST, MARKED] = [1, 2, 3, 4]; // the first three as in delivery.py
const FAULTY = -1;
const MOST_ROWS = 400;
const MOST_ROW_LABELS = 24;

function setUpDelivery() {
  const { channels, flagged, faulty } = data.delivery;
  const networks = [...new Set(channels.map((channel) => data.networkOf[channel]))];
  const several = networks.length > 1 ? [[-1, "all networks"]] : [];
  offer(
    "sample-network",
    [...several, ...networks.map((n) => [n, data.networks[n]])],
    drawDelivery,
  );
  const marks = data.ranking
    .filter((estimator) => flagged[estimator])
    .map((estimator) => [estimator, `flagged by ${data.estimators[estimator].name}`]);
  if (faulty.some(Boolean)) marks.push([FAULTY, "made faulty"]);
  offer("sample-marks", marks, drawDelivery);
  return drawDelivery().then((plot) =>
    plot.on("plotly_click", ({ points: [point] }) =>
      goToChannel(point.data.meta.channels[point.y]),
    ),
  );
}

// A row for each measured channel, or for each place if there are too many.
function mapRows(network) {
  const sensed = [...data.delivery.channels.entries()].filter(
    ([, channel]) => network < 0 || data.networkOf[channel] === network,
  );
  const rows = new Map();
  for (const [member, channel] of sensed) {
    const full = data.channels[channel];
    const name = sensed.length > MOST_ROWS ? full.slice(0, full.lastIndexOf("/")) : full;
    if (!rows.has(name)) rows.set(name, { name, members: [] });
    rows.get(name).members.push(member);
  }
  return [...rows.values()];
}

function drawDelivery() {
  const { channels, times, fates, faulty, flagged, binSeconds } = data.delivery;
  const [network, marker] = [chosen("sample-network"), chosen("sample-marks")];
  const marks = marker === FAULTY ? faulty : flagged[marker];
  const rows = mapRows(network);
  const z = rows.map(({ members }) =>
    times.map((_, column) => {
      const cells = members.map((member) => member * times.length + column);
      const worst = Math.max(...cells.map((at) => fates[at]));
      return worst !== LOST && marks && cells.some((at) => bitAt(marks, at))
        ? MARKED
        : worst || null;
    }),
  );
  const labels = [
    "on time",
    "late",
    "lost",
    plain(element("sample-marks").selectedOptions[0]?.text ?? ""),
  ];
  const names = rows.map((row) => plain(row.name));
  const every = Math.ceil(rows.length / MOST_ROW_LABELS);
  const tickvals = [...rows.keys()].filter((row) => row % every === 0);
  const map = {
    type: "heatmap",
    x: times.map(onAxis),
    z,
    zmin: ON_TIME - 0.5,
    zmax: MARKED + 0.5,
    colorscale: FATE_COLOURS.flatMap((colour, n) => [
      [n / 4, colour],
      [(n + 1) / 4, colour],
    ]),
    showscale: false,
    text: z.map((cells, row) =>
      cells.map((fate) => fate && `${names[row]}<br>${labels[fate - 1]}`),
    ),
    hoverinfo: "x+text",
    hoverongaps: false,
    meta: { channels: rows.map((row) => channels[row.members[0]]) },
  };
  const keys = labels.flatMap((label, n) =>
    label ? [legendKey(label, { symbol: "square", size: 12, color: FATE_COLOURS[n] })] : [],
  );
  const yaxis = axis("Sensor", {
    tickvals,
    ticktext: tickvals.map((row) => names[row]),
    tickfont: { size: 10.5 },
    range: [rows.length - 0.5, -0.5],
    showgrid: false,
  });
  // At least a pixel for each row, or a single lost sample could vanish.
  const height = 110 + Math.max(Math.min(18 * rows.length, 440), 1.2 * rows.length);
  return draw(
    "sample-plot",
    [map, ...keys],
    { height, xaxis: { ...timeAxis(), showgrid: false }, yaxis },
    "Late is any sample that came after the estimators stopped waiting, even if it was folded in.",
    rows.some((row) => row.members.length > 1) && "A row shows the worst of one place's channels.",
    "Click a row to plot it.",
    thinningNote(binSeconds, "its worst sample"),
  );
}
