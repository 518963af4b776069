// What each NPU and each instance ran, on a canvas that glides from one reading to the next.

import { byId, duration, setText } from "./elements.js";

const KEPT_SPANS = 20000, KEPT_GAPS = 200, GLIDE_MS = 300;
const PRIORITIES = ["high", "medium", "low"];
const MOST_SPLIT_LANES = 2; // up to here, an NPU has a row for each priority
const AXIS_PX = 22, LONGEST_NAME = 18;

const toSpan = ([start, end, kind, npu, priority, model, id, instance]) =>
  ({ start, end, kind, npu, priority, model, id, instance });
const shortened = (name) => (name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name);

export class Timeline {
  constructor(canvas) {
    this.canvas = canvas;
    this.pointer = null;
    this.still = matchMedia("(prefers-reduced-motion: reduce)");
    this.clear();
    const redraw = () => this.drawSoon();
    for (const type of ["pointermove", "pointerdown", "pointerleave"]) {
      canvas.addEventListener(type, (event) => {
        const left = type === "pointerleave" && event.pointerType === "mouse";
        this.pointer = left ? null : { x: event.offsetX, y: event.offsetY };
        redraw();
      });
    }
    byId("window").addEventListener("change", redraw);
    addEventListener("resize", redraw);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  }

  clear() {
    Object.assign(this, { ended: [], open: [], gaps: [], reading: null, dropped: 0, from: 0, to: 0, shown: 0 });
  }

  add(reading) {
    if (reading.missed_until_ms !== null) {
      this.gaps = [...this.gaps.slice(-KEPT_GAPS), [this.reading?.now_ms ?? 0, reading.missed_until_ms]];
    }
    const fresh = reading.ended_spans.map(toSpan);
    this.ended = this.ended.concat(fresh);
    if (this.ended.length > KEPT_SPANS) {
      this.dropped = this.ended.splice(0, this.ended.length - KEPT_SPANS).at(-1).end;
    }
    this.open = reading.open_spans.map(toSpan);
    // While nothing runs the picture stays on the last work, which would otherwise scroll away.
    this.to = reading.unfinished ? reading.now_ms : Math.max(this.to, ...fresh.map((span) => span.end));
    this.from = this.reading ? Math.max(this.shown, this.reading.now_ms - GLIDE_MS * (+reading.speed || 0)) : this.to;
    this.from = Math.min(this.from, this.to);
    this.reading = reading;
    this.drawSoon();
  }

  drawSoon() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = null;
      if (!this.reading) return;
      const part = this.still.matches ? 1 : Math.min((performance.now() - this.reading.wall_ms) / GLIDE_MS, 1);
      this.shown = this.from + (this.to - this.from) * part;
      this.draw();
      if (part < 1 && this.from < this.to) this.drawSoon();
    });
  }

  layOut() {
    const { lanes, instance_lanes: instances } = this.reading, split = lanes <= MOST_SPLIT_LANES;
    const labels = Array.from({ length: lanes }, (_, npu) =>
      split ? PRIORITIES.map((name) => (lanes > 1 ? `NPU ${npu} ${name}` : name)) : `NPU ${npu}`).flat();
    const instanceRows = new Map();
    for (const [model, instance] of instances) {
      instanceRows.set(`${instance} ${model}`, labels.length);
      labels.push(`${shortened(model)} ${instance}`);
    }
    // A span has no row if its lane has gone, as after a switch of scheduler.
    const rowOf = (span) => {
      if (span.instance >= 0) return instanceRows.get(`${span.instance} ${span.model}`);
      if (span.npu >= lanes) return undefined;
      return split ? 3 * span.npu + PRIORITIES.indexOf(span.priority) : span.npu;
    };
    return { labels, rowOf, rowPx: labels.length > 8 ? 18 : labels.length > 3 ? 28 : 40 };
  }

  draw() {
    const { canvas } = this, { labels, rowOf, rowPx } = this.layOut();
    const width = canvas.clientWidth, bottom = labels.length * rowPx, windowMs = +byId("window").value;
    canvas.style.height = `${bottom + AXIS_PX}px`;
    canvas.width = width * devicePixelRatio;
    canvas.height = (bottom + AXIS_PX) * devicePixelRatio;
    const pen = canvas.getContext("2d"), style = getComputedStyle(canvas);
    const colours = Object.fromEntries([...PRIORITIES, "killed", "ink", "muted", "line", "page", "card"]
      .map((name) => [name, style.getPropertyValue(`--${name}`)]));
    const box = (colour, ...place) => {
      pen.fillStyle = colours[colour];
      pen.fillRect(...place);
    };
    const write = (colour, text, x, y, align = "left") => {
      Object.assign(pen, { fillStyle: colours[colour], textAlign: align, textBaseline: "middle" });
      pen.fillText(text, x, y);
    };
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11px ${style.fontFamily}`;
    const left = 10 + Math.max(...labels.map((label) => pen.measureText(label).width));
    const start = this.shown - windowMs;
    const x = (ms) => left + (width - left) * Math.min(Math.max((ms - start) / windowMs, 0), 1);

    labels.forEach((label, row) => {
      box("page", left, row * rowPx + 1, width, rowPx - 2);
      write("muted", label, 0, (row + 0.5) * rowPx);
    });
    for (let tick = 0; tick <= 5; tick++) {
      const at = x(this.shown - (tick * windowMs) / 5), align = ["right", "center", "left"][Math.ceil(tick / 4)];
      box("line", Math.min(at, width - 1), 0, 1, bottom + 4);
      if (width > 500 || tick % 5 === 0) {
        write("muted", tick ? `−${duration((tick * windowMs) / 5)}` : "latest", at, bottom + 14, align);
      }
    }
    const gaps = [[0, this.dropped], ...this.gaps].filter(([from, to]) => x(to) > x(from));
    for (const [from, to] of gaps) box("line", x(from), 0, x(to) - x(from), bottom);

    let pointed = null;
    for (const span of [...this.ended, ...this.open]) {
      if (span.end <= start || span.start >= this.shown) continue;
      const row = rowOf(span);
      if (row === undefined) continue;
      const from = x(span.start), size = x(span.end) - from, top = row * rowPx;
      const colour = { run: span.priority, switch: "ink", killed: "killed" }[span.kind];
      // A hairline parts neighbours. A switch keeps its true width, or it would look far dearer than it is.
      box(colour, from, top + 3, span.kind === "switch" ? size : Math.max(size - (size > 3), 0.6), rowPx - 6);
      if (size > 40 && span.kind === "run" && pen.measureText(span.model).width + 10 < size) {
        pen.fillStyle = span.priority === "medium" ? "#1c2128" : colours.card;
        pen.textAlign = "left";
        pen.fillText(span.model, from + 5, top + rowPx / 2);
      }
      const { pointer } = this;
      if (pointer && Math.floor(pointer.y / rowPx) === row && pointer.x >= from - 1 && pointer.x <= from + size + 1) {
        pointed = span;
      }
    }
    setText("timeline-note", pointed ? describe(pointed) : this.note(gaps.length > 0));
  }

  note(hasGaps) {
    const { reading } = this, idleMs = reading.now_ms - this.to;
    if (!reading.answered && !reading.unfinished) {
      return `No requests yet. Try: prema replay TRACE --url ${location.origin}`;
    }
    return [
      idleMs > 1000 ? "Idle: this is the last work done." : "Virtual time. Pause, and point at a bar to see its task.",
      hasGaps ? "In shaded stretches some tasks are not shown." : "",
      reading.instance_lanes.length < reading.instance_count
        ? `${reading.instance_lanes.length} of ${reading.instance_count} instances.` : "",
      reading.lanes && reading.lanes < reading.npu_count ? `The first ${reading.lanes} of ${reading.npu_count} NPUs.` : "",
    ].join(" ");
  }
}

function describe({ id, model, priority, npu, instance, kind, start, end }) {
  const what = { run: "ran for", switch: "moved its context for", killed: "was killed after" }[kind];
  const place = `${instance < 0 ? "" : `instance ${instance}, on `}${npu < 0 ? "the host" : `NPU ${npu}`}`;
  return `Task ${id}, ${model}, ${priority} priority: ${what} ${duration(end - start)} on ${place}.`;
}
