// The spectrum at one place, and the distortion at every bus.

function setUpHarmonics() {
  const { spectra, thd } = data.harmonics;
  const drawn = [];
  if (spectra.length) {
    const options = spectra.map((each, n) => [n, `${each.kind}, ${each.place}`]);
    const distortion = ([n]) =>
      spectra[n].kind === "Voltage"
        ? Math.hypot(...(spectra[n].magnitudes[data.hasTruth ? 0 : 1] ?? []))
        : 0;
    offer("spectrum", options, drawSpectrum).value = largest(options, distortion)[0];
    drawn.push(drawSpectrum());
  }
  if (thd.buses.length) {
    const follow = ({ points: [point] }) => goToChannel(thd.channels[point.pointIndex]);
    drawn.push(drawDistortion().then((plot) => plot.on("plotly_click", follow)));
  }
  return Promise.all(drawn);
}

// The truth, which is the first row, as bars, and each estimator as markers over them.
function againstTruth(x, rows, size) {
  const estimates = data.ranking.map((estimator, rank) => ({
    name: plain(data.estimators[estimator].name),
    x,
    y: rows[estimator + 1],
    mode: "markers",
    marker: {
      color: data.estimators[estimator].colour,
      symbol: SYMBOLS[rank % SYMBOLS.length],
      size,
    },
    offsetgroup: `${estimator}`,
    zorder: data.ranking.length - rank,
  }));
  const truth = {
    name: "truth",
    type: "bar",
    x,
    y: rows[0],
    width: 0.8,
    offset: -0.4,
    marker: { color: "#ccd3db" },
  };
  return [truth, ...estimates].filter((trace) => trace.y.some((value) => value !== null));
}

function drawSpectrum() {
  const { kind, place, unit, orders, magnitudes } = data.harmonics.spectra[chosen("spectrum")];
  return draw(
    "spectrum-plot",
    againstTruth(orders.map(String), magnitudes, 9),
    {
      xaxis: axis("Harmonic order", { type: "category" }),
      yaxis: axis(withUnit(`${kind} at ${place}`, unit), { rangemode: "tozero" }),
      scattermode: "group",
      scattergap: 0.4,
    },
    "Magnitudes are root mean squares over the run.",
  );
}

function drawDistortion() {
  const { buses, values } = data.harmonics.thd;
  return draw(
    "thd-plot",
    againstTruth(buses.map(plain), values, buses.length > 50 ? 5 : 7),
    {
      xaxis: axis("Bus", { type: "category" }),
      yaxis: axis("Voltage THD (%)", { rangemode: "tozero" }),
    },
    "Root mean squares over the run. Click a bus to plot its THD over time.",
  );
}
