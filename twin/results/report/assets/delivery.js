// The map of lost, late and flagged samples, by sensor and time.

const FATE_COLOURS = ["#e4e9ee", "#e69f00", "#1c2530", "#2f95d0"];
const [ON_TIME, LATE, LOST, MARKED] = [1, 2, 3, 4]; // the first three as in delivery.py
const FAULTY = -1;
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

function drawDelivery() {
  const { channels, times, fates, faulty, flagged, binSeconds } = data.delivery;
  const [network, marker] = [chosen("sample-network"), chosen("sample-marks")];
  const marks = marker === FAULTY ? faulty : flagged[marker];
  const rows = [...channels.keys()].filter(
    (row) => network < 0 || data.networkOf[channels[row]] === network,
  );
  const z = rows.map((row) =>
    times.map((_, column) => {
      const at = row * times.length + column;
      return fates[at] !== LOST && marks && bitAt(marks, at) ? MARKED : fates[at] || null;
    }),
  );
  const labels = [
    "on time",
    "late",
    "lost",
    plain(element("sample-marks").selectedOptions[0]?.text ?? ""),
  ];
  const names = rows.map((row) => plain(data.channels[channels[row]]));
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
    meta: { channels: rows.map((row) => channels[row]) },
  };
  const keys = labels.flatMap((label, n) =>
    label ? [legendKey(label, { symbol: "square", size: 12, color: FATE_COLOURS[n] })] : [],
  );
  const yaxis = axis("Sensor channel", {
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
    "A sample is late if it arrives after the estimators have stopped waiting for it.",
    "Click a row to plot it.",
    thinningNote(binSeconds, "its worst sample"),
  );
}
