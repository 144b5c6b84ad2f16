// What the estimators found: a timeline beside what really happened, and the places on the maps.

const OUTCOMES = {
  right: ["circle", "true place named"],
  misplaced: ["triangle-up", "wrong place"],
  false: ["x", "false alarm"],
  unscored: ["circle-open", "not scored"],
};
const HAPPENED = "#e69f00";
const MOST_LABELLED = 10; // findings on one map, before labels give way to hovering
const MOST_LETTERS = 44; // of a lane's label

async function setUpFindings() {
  const { alarms } = data.findings;
  const estimators = [...new Set(alarms.map((alarm) => alarm.estimator))];
  if (element("finding")) {
    const who = (n) => (estimators.length > 1 ? ` (${data.estimators[n].name})` : "");
    const all = estimators.map((n) => [-1 - n, `All main findings${who(n)}`]);
    const each = alarms.map((alarm, n) => [n, alarm.title + who(alarm.estimator)]);
    offer("finding", [...all, ...each], drawFindingMaps);
    await drawFindingMaps();
  }
  if (!element("finding-timeline")) return;
  const plot = await drawTimeline(estimators);
  plot.on("plotly_click", ({ points: [{ customdata }] }) => {
    if (!Number.isInteger(customdata) || !element("finding")) return;
    element("finding").value = customdata;
    element("finding-maps").scrollIntoView();
    drawFindingMaps();
  });
}

const lines = (...texts) => texts.filter(Boolean).map(plain).join("<br>");

function drawTimeline(estimators) {
  const { lanes, happened, routine, alarms, isRoutineCut } = data.findings;
  const at = (seconds) => onAxis(Math.min(Math.max(seconds, 0), data.time.end));
  const segments = (spans) => ({
    x: spans.flatMap(([from, to]) => [at(from), at(to), null]),
    y: spans.flatMap(([, , y]) => [y, y, null]),
    mode: "lines",
    hoverinfo: "skip",
  });
  const ticks = (own, colour) => ({
    x: own.map((each) => at(each.start)),
    y: own.map((each) => each.lane),
    mode: "markers",
    marker: { symbol: "line-ns-open", size: 18, color: colour, line: { width: 2 } },
    hovertext: own.map((each) => plain(each.text)),
    hoverinfo: "text",
    cliponaxis: false,
  });
  const traces = [
    {
      name: "really happened",
      ...segments(happened.map((each) => [each.start, each.end ?? data.time.end, each.lane])),
      line: { color: `${HAPPENED}55`, width: 18 },
    },
    { ...ticks(happened, HAPPENED), showlegend: false },
    { name: "the plant's own change", ...ticks(routine, "#a9b2bc") },
  ];
  estimators.forEach((estimator, n) => {
    const own = alarms.filter((alarm) => alarm.estimator === estimator);
    const y = (alarm) => alarm.lane + (0.7 * (n + 0.5)) / estimators.length - 0.35;
    const { name, colour } = data.estimators[estimator];
    traces.push(
      {
        name: plain(name),
        ...segments(own.map((alarm) => [alarm.start, alarm.since, y(alarm)])),
        line: { color: colour, width: 2 },
      },
      {
        name: plain(`findings of ${name}`),
        x: own.map((alarm) => at(alarm.since)),
        y: own.map(y),
        mode: "markers",
        marker: {
          color: colour,
          size: 9,
          symbol: own.map((a) => OUTCOMES[a.truth || a.minor ? a.outcome : "right"][0]),
        },
        hovertext: own.map((alarm) =>
          lines(
            ...alarm.rivals.slice(0, 5).map((rival) => `${rival.chance}: ${rival.text}`),
            alarm.truth && `In truth: ${alarm.truth}`,
          ),
        ),
        hoverinfo: "text",
        customdata: own.map((alarm) => alarms.indexOf(alarm)),
        showlegend: false,
        cliponaxis: false,
      },
    );
  });
  const keys = Object.entries(OUTCOMES)
    .filter(([outcome]) => alarms.some((alarm) => alarm.truth && alarm.outcome === outcome))
    .map(([, [symbol, name]]) => legendKey(name, { symbol, color: INK }));
  const short = (text) => (text.length > MOST_LETTERS ? `…${text.slice(1 - MOST_LETTERS)}` : text);
  const labels = { tickvals: [...lanes.keys()], ticktext: lanes.map(short).map(plain) };
  return draw(
    "finding-timeline",
    [...traces.filter((trace) => trace.x.length), ...keys],
    {
      xaxis: timeAxis(),
      yaxis: axis("", { ...labels, range: [lanes.length - 0.5, -0.5] }),
      height: 110 + lanes.length * Math.max(26, 11 * estimators.length),
      hovermode: "closest",
    },
    "A mark is where a finding was reported, and its line goes back to the start that it gives.",
    element("finding") && "Click one to see it on the map.",
    isRoutineCut && "Only the first of the plant's own changes are drawn.",
  );
}

function drawFindingMaps() {
  const { alarms, happened, maps } = data.findings;
  const choice = chosen("finding");
  const own = alarms.filter((alarm) => alarm.estimator === -1 - choice && !alarm.minor);
  const shown = choice < 0 ? own : [alarms[choice]];
  const truths =
    choice < 0
      ? happened.flatMap(({ spots, text }) => spots.map((spot) => ({ ...spot, text })))
      : shown.filter((each) => each.trueSpot).map((a) => ({ ...a.trueSpot, text: a.truth }));
  const { colour } = data.estimators[choice < 0 ? -1 - choice : alarms[choice].estimator];
  return Promise.all(maps.map((number) => drawFindingMap(number, shown, truths, colour)));
}

function drawFindingMap(number, alarms, truths, colour) {
  const diagram = data.diagrams[number];
  const nodes = diagram.places
    .filter((place) => place.node)
    .map(({ name, at: [x, y] }) => ({ name, x, y, node: true, couplings: [] }));
  const few = nodes.length <= MOST_NAMED_NODES;
  // Findings at one spot share a disc, whose area is that of the likeliest.
  const spots = new Map();
  for (const rival of alarms.flatMap((alarm) => alarm.rivals)) {
    if (rival.spot?.map !== number) continue;
    const key = `${rival.spot.x} ${rival.spot.y}`;
    if (!spots.has(key)) spots.set(key, { ...rival.spot, rivals: [] });
    spots.get(key).rivals.push(rival);
  }
  const discs = [...spots.values()];
  for (const disc of discs) disc.best = largest(disc.rivals, (rival) => rival.probability);
  discs.sort((a, b) => b.best.probability - a.best.probability);
  const label = ({ best, rivals }) =>
    `${best.kind} ${best.chance}${rivals.length > 1 ? ` +${rivals.length - 1}` : ""}`;
  const real = truths.filter((spot) => spot.map === number);
  const traces = [
    ...edgeTraces(diagram.edges),
    {
      ...xy(nodes),
      mode: few ? "markers+text" : "markers",
      text: nodes.map((node) => plain(node.name)),
      textposition: "bottom center",
      textfont: { size: 10, color: GREY },
      marker: { color: "#fff", size: few ? 7 : 4, opacity: 1, line: { color: GREY, width: 0.8 } },
      hoverinfo: "text",
      showlegend: false,
      cliponaxis: false,
    },
    {
      name: "finding",
      ...xy(discs),
      mode: "markers+text",
      text: discs.map((disc, n) => (n < MOST_LABELLED ? `<b>${plain(label(disc))}</b>` : "")),
      textposition: discs.map(({ x }) => `top ${x < 0.1 ? "right" : x > 0.9 ? "left" : "center"}`),
      textfont: { size: 11.5, color: colour },
      marker: {
        color: `${colour}55`,
        size: discs.map(({ best }) => Math.max(8, 28 * Math.sqrt(best.probability))),
        opacity: 1,
        line: { color: colour, width: 1.5 },
      },
      hovertext: discs.map(({ rivals }) =>
        lines(...rivals.slice(0, 8).map((rival) => `${rival.chance}: ${rival.text}`)),
      ),
      hoverinfo: "text",
      cliponaxis: false,
    },
    {
      name: "really happened",
      ...xy(real),
      mode: "markers",
      marker: { symbol: "star", size: 12, color: HAPPENED, line: { color: INK, width: 0.6 } },
      hovertext: real.map((spot) => plain(spot.text)),
      hoverinfo: "text",
      cliponaxis: false,
    },
  ];
  const margin = { l: 30, r: 30, t: 50, b: 20 };
  const axes = { xaxis: { visible: false }, yaxis: { visible: false } };
  return draw(
    `finding-map-${number}`,
    traces.filter((trace) => trace.x.length),
    { height: 430, margin, ...axes, hovermode: "closest" },
    discs.length ? "A disc's area is its probability." : "None of these findings is here.",
  );
}
