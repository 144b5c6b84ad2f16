// Held-out readings against one estimator's band, in two plots that the reader can point anywhere.

const heldOutPlots = () => ["held-out-0", "held-out-1"].filter(element);

function setUpHeldOut() {
  const { series } = data.heldOut;
  const scored = data.ranking.filter((n) => series.some((each) => each.scores[n]));
  const drawAll = () => Promise.all(heldOutPlots().map(drawHeldOut));
  offer(
    "held-out-estimator",
    scored.map((n) => [n, data.estimators[n].name]),
    drawAll,
  );
  // Quantities differ in unit, so the worst is that with the largest error in its sensor's σ.
  const miss = (n) => {
    const scores = series[n].scores[scored[0]];
    return scores?.rmse / scores?.sigma || 0;
  };
  const worstFirst = [...series.keys()].sort((a, b) => miss(b) - miss(a));
  const names = worstFirst.map((n) => [n, series[n].name]);
  heldOutPlots().forEach((id, n) => {
    const select = offer(`${id}-series`, names, () => drawHeldOut(id));
    select.value = worstFirst[n * (series.length >> 1)];
  });
  return drawAll();
}

function heldOutPoints(block, row) {
  const [times, stds] = [data.heldOut.times, unpackRow(block.stds, row)];
  return unpackRow(block.values, row).map((y, n) => ({ x: onAxis(times[n]), y, std: stds[n] }));
}

function drawHeldOut(id) {
  const { series, binSeconds } = data.heldOut;
  const [number, row] = [chosen("held-out-estimator"), chosen(`${id}-series`)];
  const readings = heldOutPoints(data.heldOut.readings, row);
  const points = heldOutPoints(data.heldOut.estimates, number * series.length + row)
    .map((point, n) => ({ ...point, sigma: readings[n].std }))
    .filter((point) => point.y !== null);
  const together = points.map((point) => ({
    ...point,
    std: point.std === null ? null : Math.hypot(point.std, point.sigma),
  }));
  const { colour } = data.estimators[number];
  const shaded = (name, own, opacity) => ({
    ...band({ number, points: own }),
    name,
    fillcolor: colour + opacity,
    legendgroup: name,
    showlegend: true,
  });
  const traces = [
    shaded("with the sensor's σ", together, "22"),
    shaded("its 95% band", points, "44"),
    { ...estimatorLine(number), line: { color: colour, width: 1.2 }, ...xy(points) },
    {
      name: "held-out reading",
      ...xy(readings.filter((point) => point.y !== null)),
      mode: "markers",
      marker: { color: INK, size: points.length > 300 ? 2.5 : 4 },
    },
  ].filter((trace) => trace.x.length);
  const { name, unit } = data.quantities[data.quantityOf[series[row].channel]];
  const { rmse, bias, coverage, intervals } = series[row].scores[number] ?? {};
  const legend = { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "reversed" };
  return draw(
    id,
    traces,
    { xaxis: timeAxis(), yaxis: axis(withUnit(capital(name), unit)), legend },
    Number.isFinite(rmse) && `RMSE ${rounded(rmse)} ${unit}, bias ${rounded(bias)} ${unit}.`,
    intervals &&
      `The outer band holds ${Math.round(100 * coverage)}% of the readings (intervals: ${intervals}).`,
    thinningNote(binSeconds, "its first reading and the estimate of that"),
  );
}
