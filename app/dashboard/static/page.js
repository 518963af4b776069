// Polls the server, and fills in everything but the timeline.

import { byId, element, fillTable, number, percent, setText, sparkline } from "./elements.js";
import { Timeline } from "./timeline.js";

const POLL_MS = 250, RETRY_MS = 1000, TIMEOUT_MS = 4000;
const RATE_READINGS = 8, HISTORY_READINGS = 120, READINGS_PER_SLA = 4, MOST_LABELLED_NPUS = 12;

const timeline = new Timeline(byId("timeline"));
let readings = [], history = [], polls = 0, paused = false;

async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

async function poll() {
  if (paused || document.hidden) return setTimeout(poll, POLL_MS);
  const seen = readings.at(-1)?.ended_count ?? 0;
  const answers = await Promise.all([
    get(`dashboard/reading?seen=${seen}`),
    polls++ % READINGS_PER_SLA ? null : get("v2/npu/sla"),
  ]).catch(() => null);
  setTimeout(poll, answers ? POLL_MS : RETRY_MS);
  if (paused) return;
  byId("gone").hidden = Boolean(answers);
  document.body.classList.toggle("gone", !answers);
  if (!answers) return setText("status", "Disconnected");
  show({ ...answers[0], wall_ms: performance.now() });
  if (answers[1]) showSla(answers[1]);
}

function show(now) {
  const last = readings.at(-1);
  if (last && last.instance !== now.instance) {
    readings = [];
    history = [];
    return timeline.clear();
  }
  // A switch of scheduler starts the engine's counters again.
  if (last && (now.busy_ms < last.busy_ms || now.preemptions < last.preemptions)) readings = [];
  readings = [...readings.slice(-RATE_READINGS), now];
  const before = readings[0], npus = `${number(now.npu_count)} NPU${now.npu_count > 1 ? "s" : ""}`;
  setText("status", now.unfinished || now.answered > before.answered ? "Live" : "Idle");
  const scheduler = now.policy === "triton" ? now.policy : `${now.policy} + ${now.mechanism}`;
  setText("setup", `${scheduler} · ${npus} · speed ${now.speed}`);
  byId("max").hidden = now.speed !== "max";
  showFigures(before, now);
  showNpus(before, now);
  showPools(now);
  showTasks(now);
  timeline.add(now);
}

function busyShare(busyMs, before, now) {
  if (before === now) return null;
  return now.now_ms > before.now_ms ? Math.min(Math.max(busyMs / (now.now_ms - before.now_ms), 0), 1) : 0;
}

function showFigures(before, now) {
  const rate = (key) => (before === now ? null : (1000 * (now[key] - before[key])) / (now.wall_ms - before.wall_ms));
  const figures = {
    utilisation: busyShare((now.busy_ms - before.busy_ms) / now.npu_count, before, now),
    unfinished: now.unfinished,
    replies: rate("answered"),
    preemptions: rate("preemptions"),
  };
  if (before !== now) history = [...history.slice(1 - HISTORY_READINGS), figures];
  for (const [name, value] of Object.entries(figures)) {
    setText(name, name === "utilisation" ? percent(value) : number(value));
    sparkline(`${name}-history`, history.map((each) => each[name]));
  }
}

function showNpus(before, now) {
  const many = now.npus.length > MOST_LABELLED_NPUS;
  byId("npus").classList.toggle("many", many);
  byId("npus").replaceChildren(...now.npus.map(([busyMs, waiting], index) => {
    const share = busyShare(busyMs - before.npus[index][0], before, now);
    // Under triton, requests wait in their models' queues and not at an NPU.
    const state = `${percent(share)} busy${now.policy === "triton" ? "" : ` · ${number(waiting)} waiting`}`;
    const tile = element("div", many ? (waiting > 999 ? "1k+" : waiting) : `NPU ${index}`, "npu");
    if (!many) tile.append(element("span", state));
    tile.title = `NPU ${index}: ${state}`;
    tile.style.setProperty("--busy", `${100 * share}%`);
    return tile;
  }));
  const capped = now.npus.length < now.npu_count ? `The first ${now.npus.length}. ` : "";
  setText("npus-note", capped + (many ? "Shade is utilisation; the number is tasks waiting" : ""));
}

function showPools({ pools, pool_count: count }) {
  byId("instances").hidden = !count;
  byId("pools").replaceChildren(...pools.map(([model, instances, running, waiting]) => {
    const tile = element("div", model, "npu");
    tile.append(element("span", `${number(running)} of ${number(instances)} running · ${number(waiting)} waiting`));
    tile.style.setProperty("--busy", `${(100 * running) / instances}%`);
    return tile;
  }));
  const capped = pools.length < count ? `The first ${pools.length} of ${number(count)}. ` : "";
  setText("pools-note", `${capped}Models with instances of their own, from their first request`);
}

function stepOf({ steps: [first], step_count: count }) {
  if (!first) return "";
  return `${first.ensemble} #${first.request_id}: ${first.step}${count > 1 ? ` and ${count - 1} more` : ""}`;
}

function npuOf({ npu, instance }) {
  if (npu >= 0) return npu;
  return instance >= 0 ? "host" : "–";
}

function showTasks({ tasks, task_count: count, policy }) {
  fillTable("tasks", tasks.map((task) => [
    [task.model, "text"], [task.priority, `key ${task.priority}`], [task.state, `text ${task.state}`],
    number(task.tokens, 1), number(task.waited_ms, 2), number(task.executed_ms, 2), number(task.estimated_ms, 2),
    npuOf(task), task.instance < 0 ? "–" : task.instance, task.id, [stepOf(task), "text"],
  ]));
  const shown = tasks.length < count ? `The first ${tasks.length} of ${number(count)}. ` : "";
  const tokens = policy === "triton" ? "Tokens play no part under triton" : "Tokens start from priority and grow with waiting";
  setText("tasks-note", count ? shown + tokens : "No unfinished tasks");
}

function showSla({ by_priority: groups, sla_factor: factor }) {
  setText("sla-note", `Since the start; default target ${factor}× isolated time`);
  fillTable("sla", Object.entries(groups).map(([name, group]) => [
    [name, `key ${name}`], number(group.requests),
    [percent(group.sla_violation_rate, 1), group.sla_violations ? "missed" : ""],
    number(group.latency_ms.p50, 1), [number(group.latency_ms.p95, 1), "extra"], number(group.latency_ms.p99, 1),
    [number(group.antt, 2), "extra"],
  ]));
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  setText("pause", paused ? "Resume" : "Pause");
  setText("status", paused ? "Paused" : "Connecting");
});
poll();
