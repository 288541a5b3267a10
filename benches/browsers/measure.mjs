// Plays each scenario on each implementation under the layer, and prints the counts as Markdown.
//
//   node measure.mjs LAUNCHER VKSTAGE WGPU_PLAYER SCRATCH_FOLDER
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { crc32 } from "node:zlib";

const [launcher, vkstage, wgpuPlayer, scratch] = process.argv.slice(2);
const GPUS = ["nvidia", "intel", "mali"];
const NVIDIA_BAR = 2;
// Whether the driver has finished a submit by the next call is a race, and some paths depend on it.
const RUNS = 5;
// Those of the explainer's that WebGPU can express.
const EXPLAINED = [
  "write-buffer", "staging-cap", "mapped-at-creation", "staging-ring", "texture-upload", "readback", "zero-init",
];
const READS = ["getMappedRange", "readBuffer", "readTexture"];
const SUBMIT = { op: "submit", commandBuffers: [], expect: {} };

const PLAYERS = {
  vkstage: [vkstage, "replay", "--gpu", "real"],
  Dawn: [process.execPath, `${import.meta.dirname}/dawn_player.mjs`, scratch],
  wgpu: [wgpuPlayer],
};

const COLUMNS = {
  "`VkBuffer`s": (counts) => counts.buffers,
  submits: (counts) => counts.submits,
  copies: (counts) => counts.copy_commands + counts.image_copies + counts.buffer_updates,
  regions: (counts) => counts.copy_regions,
  "bytes filled": (counts) => counts.bytes_filled,
  barriers: (counts) => counts.barriers,
};

function explained(name) {
  const { steps } = JSON.parse(readFileSync(`${import.meta.dirname}/../../cli/scenarios/${name}.json`));
  // A map's state depends on the same race, and asking for it costs nothing.
  return steps.filter((step) => step.op !== "mapState");
}

function smallWrites(count, stride) {
  const [length, buffer, expect] = [64, "uniforms", {}];
  const write = (_, seed) => ({ op: "writeBuffer", buffer, offset: seed * stride, data: { seed, length }, expect });
  const create = { op: "createBuffer", buffer, size: count * stride, usage: ["UNIFORM", "COPY_DST"], expect };
  return [create, ...Array.from({ length: count }, write), SUBMIT];
}

// `vkstage replay` checks its own reads. The other players print theirs.
function checkReads(steps, output) {
  const lines = output.split("\n");
  steps.filter((step) => READS.includes(step.op) && !step.write).forEach(({ expect }, index) => {
    if (expect.bytes) assert.equal(lines[index], expect.bytes.replaceAll(" ", ""));
    if (expect.crc32) assert.equal(crc32(Buffer.from(lines[index], "hex")), expect.crc32);
  });
}

// The layer's report on each of several runs.
function play(player, gpu, steps) {
  const [scenario, report] = [`${scratch}/scenario.json`, `${scratch}/report.json`];
  writeFileSync(scenario, JSON.stringify({ name: "scenario", steps: [SUBMIT, ...steps] }));
  const command = [gpu, "--strict", "--no-poison", "--json", "--report", report, "--", ...PLAYERS[player], scenario];
  return Array.from({ length: RUNS }, () => {
    const output = execFileSync(launcher, command, { encoding: "utf8", timeout: 120_000 });
    if (player !== "vkstage") checkReads(steps, output);
    const [only, ...others] = JSON.parse(readFileSync(report)).processes;
    assert(only.exited && others.length === 0);
    return only;
  });
}

function spread(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)].map((it) => it.toLocaleString("en-US"));
  return least === most ? least : `${least}–${most}`;
}

const printRow = (cells) => console.log(`| ${cells.join(" | ")} |`);

// A value for each GPU, unless they agree.
function cell(runsByGpu, measure) {
  const values = runsByGpu.map((runs, gpu) => spread(runs.map((run) => measure(run, gpu))));
  return new Set(values).size === 1 ? values[0] : values.join(" / ");
}

const peakMiB = (heaps) => Math.round(heaps.reduce((sum, heap) => sum + heap.peak, 0) / 2 ** 20);

const titles = ["scenario", "on", ...Object.keys(COLUMNS), "peak MiB", "in the BAR"];
printRow(titles);
console.log(`|${"---|".repeat(titles.length)}`);

const scenarios = [
  ["start-up", []],
  ...EXPLAINED.map((name) => [`\`${name}\``, explained(name)]),
  ["1 write, of a whole buffer", smallWrites(1, 64)],
  ["1,000 writes, adjacent", smallWrites(1000, 64)],
  ["1,000 writes, apart", smallWrites(1000, 256)],
];
const startUp = {};
for (const [name, steps] of scenarios) {
  Object.keys(PLAYERS).forEach((player, place) => {
    const runs = GPUS.map((gpu) => play(player, gpu, steps));
    const base = (count, gpu) => (startUp[player] ? count(startUp[player][gpu][0].counts) : 0);
    const counts = Object.values(COLUMNS).map((count) => cell(runs, (run, gpu) => count(run.counts) - base(count, gpu)));
    // Start-up stays in these, since later buffers live in the blocks that it allocates.
    const peak = cell(runs, (run) => peakMiB(run.heaps));
    const bar = cell(runs.slice(0, 1), (run) => peakMiB([run.heaps[NVIDIA_BAR]]));
    printRow([place === 0 ? name : "", player, ...counts, peak, bar]);
    startUp[player] ??= runs;
  });
}
