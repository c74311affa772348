// Asks the coordinator for the state a few times a second, and shows it.

import { drawAnswer } from "./answer.js";
import { drawResiduals, drawValues } from "./charts.js";
import { byId, clock, counted, duration, html, number, whole, write } from "./draw.js";
import { agentName, drawNetwork, inWords } from "./network.js";
import { drawSolves, outcome } from "./solves.js";

const FORMAT = 1;
const POLL_MS = 400;
const TIMEOUT_MS = 5000;
const MEANINGS = {
  disagreement: "How far neighbours are from each other",
  step: "How far the agents moved in the round",
  spread: "Distance from the agents' mean, relative; it must fall below the tolerance",
  imbalance: "What is left of the optimality condition, relative; it must fall below the tolerance",
};

let graph = null;
let state = null;
let graphText = "";
let shownText = "";
let chosen = null;
let failures = 0;

// A standing network's result is only the latest.
const over = () => Boolean(state?.result) && !state.solves.length;

async function fetchText(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.text();
}

async function refresh() {
  let text, layoutText;
  try {
    text = await fetchText(chosen === null ? "state.json" : `state.json?coordinate=${chosen}`);
    // After a break, or after the end, another run may be answering at this address.
    const renewed = !graph?.links || failures || ((state.result || state.absent.length) && text !== shownText);
    layoutText = renewed ? await fetchText("graph.json") : graphText;
  } catch {
    failures += 1;
    showBanner();
    return;
  }
  const next = JSON.parse(text);
  const layout = layoutText === graphText ? graph : JSON.parse(layoutText);
  if (next.format !== FORMAT || next.agents !== layout.agents) return location.reload();
  const changed = text !== shownText || failures;
  [graph, graphText, state, shownText, failures] = [layout, layoutText, next, text, 0];
  if (changed) show();
}

async function poll() {
  try {
    if (!document.hidden || !over()) await refresh();
  } finally {
    setTimeout(poll, over() || failures ? 1000 : POLL_MS);
  }
}

function showBanner() {
  // A coordinator that leaves after the end is no news: the answer stays on the page.
  const lost = !state || (failures > 1 && !over());
  const status = lost ? "disconnected" : state.status;
  const message = lost
    ? "No answer from the coordinator. The agents may well be running on; this page keeps trying."
    : state.message || `${counted(state.agents, "agent")} at work, each talking only to its neighbours`;
  const short = ["running", "converged"].includes(status) && (state.absent.length || state.stale.length);
  const stale = !lost && state.stale.length ? `Stale inputs at ${state.stale.join("; ")}. ` : "";
  byId("banner").dataset.state = status === "waiting" && state.counts.silent ? "silent" : short ? "short" : status;
  write(byId("status"), status.replace("_", " "));
  write(byId("message"), stale + message[0].toUpperCase() + message.slice(1));
  document.querySelector("main").classList.toggle("stale", lost);
  document.title = state ? `${status} · ${state.title} · proxmesh` : "proxmesh";
}

function showHeader() {
  const objective = state.result ? state.result.objective : (state.latest.objective ?? null);
  write(byId("title"), state.title);
  const last = state.solves.at(-1);
  byId("solve-box").hidden = !last;
  write(byId("solve-name"), last ? `solve ${whole(last.sequence)} ended at` : "");
  write(byId("solve-time"), last ? clock(last.time) : "");
  write(byId("round"), whole(last?.rounds ?? state.round));
  write(byId("time"), duration(last?.seconds ?? state.seconds));
  write(byId("present"), `${whole(state.agents - state.counts.absent - state.counts.silent)}/${whole(state.agents)}`);
  write(byId("objective"), number(objective, 7));
  byId("objective-box").hidden = objective === null || state.answer?.quantities.length > 0;
}

function showNetwork() {
  const cells = state.agents_per_cell > 1 ? ` · ${state.agents_per_cell} agents to a cell` : "";
  write(byId("topology"), `${counted(graph.links, "link")} · spectral gap ${number(graph.spectral_gap, 2)}${cells}`);
  const states = Object.entries(state.counts).filter(([, count]) => count);
  byId("states").replaceChildren(
    ...states.map(([name, count]) => html("li", { "data-state": name }, `${whole(count)} ${inWords(name)}`)));
  byId("events").replaceChildren(...state.events.slice(state.answer ? -1 : -3).map((event) => {
    const item = html("li", { "data-state": event.kind });
    const when = state.solves.length ? clock(event.time) : `round ${whole(event.round)}`;
    item.append(html("span", { class: "note" }, when), event.text);
    return item;
  }));
  drawNetwork(byId("network"), graph, state);
}

function showValues() {
  const { names, coordinate, curves } = state.values;
  const menu = byId("coordinate");
  if (names.join("\n") !== [...menu.options].map((option) => option.textContent).join("\n")) {
    menu.replaceChildren(...names.map((name, index) => html("option", { value: index }, name)));
  }
  menu.hidden = !names.length;
  if (chosen === null && document.activeElement !== menu) menu.value = coordinate;
  const sampled = curves.length && curves.length < state.agents;
  write(byId("values-note"), sampled ? `${curves.length} of ${whole(state.agents)} agents` : "a line for each agent");
  drawValues(byId("values"), curves, (agent) => agentName(graph, agent));
}

function showResiduals() {
  byId("residual-names").replaceChildren(...Object.keys(MEANINGS).filter((name) => name in state.latest).map((name) => {
    const item = html("li", { title: MEANINGS[name] }, name);
    item.style.setProperty("--state", `var(--${name})`);
    return item;
  }));
  drawResiduals(byId("residuals"), state);
}

function showAnswer() {
  byId("answer-panel").hidden = !state.answer;
  if (!state.answer) return;
  const [{ sequence, status }, last] = [state.answer, state.solves.at(-1)];
  const remarks = [
    last && last.sequence > sequence && last.status !== "converged"
      && `This is from solve ${whole(sequence)}; solve ${whole(last.sequence)} ended ${last.status}.`,
    status !== "converged" && "This is the last iterate; it has not converged.",
  ];
  drawAnswer(state.answer, remarks.filter(Boolean).join(" "));
}

function showSolves() {
  if (!state.solves.length) return;
  byId("outcomes").replaceChildren(...[...new Set(state.solves.map(outcome))].map((name) =>
    html("li", { "data-state": name }, name === "short" ? "with agents absent" : name.replace("_", " "))));
  drawSolves(byId("solves"), state.solves);
}

function showSolution() {
  if (!state.result && state.solves.length) return; // The last one stays while the next solve runs.
  const { names = [], solution = [], size = 0 } = state.result ?? {};
  byId("solution-panel").hidden = !size;
  write(byId("solution-title"), state.status === "converged" ? "Solution" : "Last iterate");
  write(byId("solution-note"), size > names.length ? `first ${names.length} of ${whole(size)}` : "");
  byId("answer").replaceChildren(...names.map((name, index) => {
    const row = html("tr");
    row.append(html("th", { scope: "row" }, name), html("td", {}, number(solution[index])));
    return row;
  }));
}

function show() {
  if (!state) return;
  byId("solves-panel").hidden = !state.solves.length;
  document.querySelector("main").classList.toggle("answered", Boolean(state.answer));
  document.querySelector("main").classList.toggle("standing", state.solves.length > 0);
  // The banner and the answer change the room that the charts have, so they come first.
  for (const part of [showBanner, showHeader, showSolution, showAnswer, showNetwork, showSolves, showValues, showResiduals]) {
    part();
  }
}

byId("coordinate").addEventListener("change", (event) => {
  chosen = Number(event.target.value);
  refresh();
});
addEventListener("resize", show);
poll();
