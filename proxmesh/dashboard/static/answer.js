// The answer: the model's figures and charts, as answer_view.py describes them.

import { extent, linearAxis } from "./charts.js";
import { byId, html, number, rem, shorten, svg, write } from "./draw.js";
import { fit, usualDistance } from "./network.js";

const LETTER = 0.53; // The width of a letter of a chart's text, in rem.

let drawn = "";

function tint(element, colour) {
  element.style.setProperty("--state", colour ?? "var(--text)");
  return element;
}

// Each bar as [series, place, from, to]. Negative ones stack downwards.
function stack(chart) {
  const ends = chart.labels.map(() => [0, 0]);
  return chart.series.filter(({ style }) => style === "bars").flatMap((series) =>
    series.values.flatMap((value, place) => {
      if (!value) return [];
      const from = ends[place][+(value < 0)];
      return [[series, place, from, (ends[place][+(value < 0)] += value)]];
    }));
}

// The axes. `point(place, value)` is a position on the screen, with place i covering i to i + 1.
function axes(plot, chart, bars) {
  const { width, height } = plot.getBoundingClientRect();
  const [unit, rows, count] = [rem(), chart.form === "rows", chart.labels.length];
  const others = chart.series.filter(({ style }) => style !== "bars").map(({ values }) => values.filter((v) => v !== null));
  let [low, high] = extent([bars.flatMap(([, , from, to]) => [from, to]), ...others, bars.length ? [0] : []]);
  if (low > high) [low, high] = [0, 1];
  const margin = Math.max(0.05 * (high - low), 1e-6 * Math.abs(high), 1e-300) + (low || high ? 0 : 1);
  const ticks = rows ? width / unit / 7 : height / unit / 2.8;
  const scale = linearAxis(low && low - margin, high + margin, Math.max(2.5, ticks));
  const longest = Math.max(...chart.labels.map((label) => label.length));
  const letters = rows ? Math.min(longest, Math.floor((0.4 * width) / unit / LETTER))
    : Math.max(4, ...scale.ticks.map(([, label]) => label.length));
  const [left, right, top] = [unit * (0.7 + LETTER * letters), width - (rows && chart.series.length === 1 ? 4 : 0.6) * unit, 0.4 * unit];
  const bottom = Math.min(height - 1.4 * unit, rows ? top + 3.5 * unit * count : Infinity);
  const point = (place, value) => (rows
    ? [left + scale.at(value) * (right - left), top + (place / count) * (bottom - top)]
    : [left + (place / count) * (right - left), bottom - scale.at(value) * (bottom - top)]);
  const beside = (y, text) => svg(plot, "text", { x: left - 0.5 * unit, y, "text-anchor": "end" }, text);
  const below = (x, text) => svg(plot, "text", { x, y: bottom + 0.85 * unit, "text-anchor": "middle" }, text);
  for (const [value, label] of scale.ticks) {
    const [[x1, y1], [x2, y2]] = [point(0, value), point(count, value)];
    svg(plot, "line", { class: "rule", x1, y1, x2, y2 });
    if (rows) below(x1, label);
    else beside(y1, label);
  }
  const step = Math.ceil(count * unit * (rows ? 0.85 / (bottom - top) : (LETTER * (Math.min(longest, 16) + 1.5)) / (right - left)));
  chart.labels.forEach((label, place) => {
    if (place % step) return;
    const [x, y] = point(place + 0.5, 0);
    if (rows) beside(y, shorten(label, letters));
    else below(x, shorten(label, 16));
  });
  return point;
}

// Broken where a value is missing. `spans` are the fractions of its place at which each value is drawn.
function path(point, values, spans, joined) {
  return values.map((value, place) => {
    if (value === null) return "";
    const start = joined && place && values[place - 1] !== null ? "L" : "M";
    return start + spans.map((span) => point(place + span, value).map((at) => at.toFixed(1))).join("L");
  }).join("");
}

function drawSeries(plot, chart) {
  const bars = stack(chart);
  const point = axes(plot, chart, bars);
  const box = (name, series, place, gap, from, to) => {
    const [[x1, y1], [x2, y2]] = [point(place + gap, from), point(place + 1 - gap, to)];
    const size = { x: Math.min(x1, x2), y: Math.min(y1, y2), width: Math.abs(x2 - x1), height: Math.abs(y2 - y1) };
    const shape = tint(svg(plot, "rect", { class: name, ...size }), series.colour);
    svg(shape, "title", {}, `${series.name}, ${chart.labels[place]}: ${number(series.values[place], 4)} ${chart.unit}`);
  };
  const stepped = chart.series.some(({ style }) => style === "bars");
  for (const series of chart.series.filter(({ style }) => style === "lines" && stepped)) {
    series.values.forEach((value, place) => value && box("shadow", series, place, 0, 0, value));
  }
  for (const [series, place, from, to] of bars) box("bar", series, place, chart.labels.length > 100 ? 0 : 0.1, from, to);
  if (chart.form === "rows" && chart.series.length === 1) {
    for (const [, place, , value] of bars) {
      const [x, y] = point(place + 0.5, Math.max(value, 0));
      svg(plot, "text", { class: "value", x: x + 0.4 * rem(), y }, number(value, 4));
    }
  }
  for (const { name, style, values, colour } of chart.series.filter(({ style }) => style !== "bars")) {
    const spans = chart.form === "rows" ? [0.04, 0.96] : stepped || style === "limits" ? [0, 1] : [0.5, 0.5];
    const d = path(point, values, spans, chart.form !== "rows");
    svg(tint(svg(plot, "path", { class: `curve ${style} ${chart.form}`, d }), colour), "title", {}, name);
  }
}

function drawMap(plot, { map, labels, series, unit: measure, axis }) {
  const { width, height } = plot.getBoundingClientRect();
  const unit = rem();
  const points = fit(map.points, width, height, [2 * unit, 2 * unit], 2);
  const spacing = usualDistance(points);
  const radius = Math.max(0.18 * unit, Math.min(0.75 * unit, 0.22 * spacing));
  const line = (parent, name, start, end) =>
    svg(parent, "line", { class: name, x1: points[start][0], y1: points[start][1], x2: points[end][0], y2: points[end][1] });
  series.forEach(({ colour }, region) => {
    const ground = tint(svg(plot, "g", { class: "region", "stroke-width": 4.6 * radius }), colour);
    const inner = [...map.links, ...points.map((_, at) => [at, at])];
    for (const [start, end] of inner) if (map.regions[start] === region && map.regions[end] === region) line(ground, "", start, end);
  });
  map.links.forEach(([start, end, loading], index) => {
    const used = loading === null ? "" : `: ${Math.round(100 * loading)}% of its limit`;
    const link = line(plot, map.congested.includes(index) ? "link congested" : "link", start, end);
    svg(link, "title", {}, `${labels[start]} to ${labels[end]}${used}`);
  });
  points.forEach(([x, y], at) => {
    const dot = tint(svg(plot, "circle", { class: "place", cx: x, cy: y, r: radius }), map.shades[at] ?? "var(--panel)");
    svg(dot, "title", {}, `${axis} ${labels[at]}: ${map.texts[at] ? `${map.texts[at]} ${measure}` : "not shown"}`);
    if (spacing < 3 * unit) return;
    svg(plot, "text", { class: "halo", x, y: y - radius - 0.55 * unit, "text-anchor": "middle" }, shorten(labels[at], 12));
    svg(plot, "text", { class: "halo value", x, y: y + radius + 0.6 * unit, "text-anchor": "middle" }, map.texts[at]);
  });
}

// Paths seen from above, at one scale in both directions. A dot runs along each, through the moments that the labels name.
function drawPlane(plot, { series, labels }) {
  const { width, height } = plot.getBoundingClientRect();
  const unit = rem();
  const paths = series.map(({ values }) => labels.map((_, at) => values.slice(2 * at, 2 * at + 2)).filter((p) => !p.includes(null)));
  if (!paths.flat().length) return;
  const [left, top, right, bottom] = [3.5 * unit, 0.4 * unit, width - 0.6 * unit, height - 1.4 * unit];
  const sizes = [right - left, bottom - top];
  const spans = [0, 1].map((axis) => extent([paths.flat().map((point) => point[axis])]));
  const needed = Math.max(...spans.map(([low, high], axis) => Math.max(high - low, 1e-9 * Math.abs(high)) / sizes[axis])) || 1 / height;
  const perPixel = 1.15 ** (1 + Math.ceil(Math.log(needed) / Math.log(1.15))); // In steps, so that the view seldom jumps.
  const [across, up] = spans.map(([low, high], axis) =>
    linearAxis((low + high - perPixel * sizes[axis]) / 2, (low + high + perPixel * sizes[axis]) / 2, sizes[axis] / unit / 4));
  const [x, y] = [(value) => left + across.at(value) * sizes[0], (value) => bottom - up.at(value) * sizes[1]];
  for (const [value, label] of across.ticks) {
    svg(plot, "line", { class: "rule", x1: x(value), x2: x(value), y1: top, y2: bottom });
    svg(plot, "text", { x: x(value), y: bottom + 0.85 * unit, "text-anchor": "middle" }, label);
  }
  for (const [value, label] of up.ticks) {
    svg(plot, "line", { class: "rule", x1: left, x2: right, y1: y(value), y2: y(value) });
    svg(plot, "text", { x: left - 0.5 * unit, y: y(value), "text-anchor": "end" }, label);
  }
  const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
  series.forEach(({ name, colour }, index) => {
    const points = paths[index].map((point) => `${x(point[0]).toFixed(1)},${y(point[1]).toFixed(1)}`);
    if (!points.length) return;
    svg(tint(svg(plot, "polyline", { class: "curve paths", points: points.join(" ") }), colour), "title", {}, name);
    const dot = tint(svg(plot, "circle", { class: "place", r: 0.6 * unit }), colour);
    if (still) dot.setAttribute("transform", `translate(${points[0]})`);
    else svg(dot, "animateMotion", { values: points.join(";"), calcMode: "linear", dur: `${Math.min(points.length / 2, 10)}s`, repeatCount: "indefinite" });
  });
}

function panel(chart) {
  const [figure, head, legend] = [html("figure", { class: chart.form }), html("div", { class: "head" }), html("ul", { class: "legend" })];
  const keyed = chart.series.length > 1 || chart.series.some(({ style }) => style !== "bars");
  if (keyed) legend.append(...chart.series.map(({ name, style, colour }) => tint(html("li", { class: style }, name), colour)));
  if (chart.map) {
    const [scale, ramp] = [html("li", { class: "scale" }), html("i")];
    ramp.style.background = `linear-gradient(to right, ${chart.map.scale})`;
    scale.append(chart.map.ends[0], ramp, chart.map.ends[1]);
    legend.append(scale);
  }
  const measure = [chart.unit, chart.axis && `by ${chart.axis}`].filter(Boolean).join(", ");
  head.append(html("h2", {}, chart.title), html("span", { class: "measure" }, measure), legend);
  const area = html("div", { class: "plot" });
  svg(area, "svg", { role: "img", "aria-label": chart.title });
  figure.style.setProperty("--places", chart.labels.length);
  figure.append(head, area);
  if (chart.caption) figure.append(html("figcaption", { class: "note" }, chart.caption));
  return figure;
}

// `remark` says why this is not simply the answer. Drawn only on a change, so that a tooltip can be read.
export function drawAnswer(answer, remark) {
  write(byId("answer-note"), `${remark} ${answer.note}`.trim());
  const { clientWidth, clientHeight } = byId("answer-panel");
  const wanted = JSON.stringify([answer, remark, clientWidth, clientHeight, rem()]);
  if (drawn === wanted) return;
  drawn = wanted;
  byId("quantities").replaceChildren(...answer.quantities.map(([name, value, unit]) => {
    const [item, figure] = [html("div"), html("dd", {}, value)];
    figure.append(html("span", {}, unit && ` ${unit}`));
    item.append(html("dt", {}, name), figure);
    return item;
  }));
  const figures = answer.charts.map(panel);
  byId("charts").replaceChildren(...figures);
  byId("charts").classList.toggle("several", figures.length > 2);
  const drawings = { map: drawMap, plane: drawPlane, rows: drawSeries, columns: drawSeries };
  answer.charts.forEach((chart, index) => drawings[chart.form](figures[index].querySelector("svg"), chart));
}
