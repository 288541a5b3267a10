// Plays a scenario on Dawn, and prints in hex what each read gave.
//
//   node dawn_player.mjs FOLDER_WITH_NODE_MODULES SCENARIO
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const TEXEL_BYTES = 4;
const ROW_ALIGNMENT = 256;

const [modules, path] = process.argv.slice(2);
const { create, globals } = await import(createRequire(`${modules}/`).resolve("webgpu"));
const { GPUBufferUsage, GPUTextureUsage, GPUMapMode } = globals;
// Dawn crashes if this is collected while a device is in use.
globalThis.gpu = create(["backend=vulkan"]);
const device = await (await gpu.requestAdapter()).requestDevice();
const { queue } = device;
const [buffers, textures, encoded, maps] = [{}, {}, {}, {}];

const flags = (names, known) => names.reduce((all, name) => all | known[name], 0);
const printHex = (bytes) => console.log(Buffer.from(bytes).toString("hex"));

// The case format's hex, or its seeded bytes.
function bytesOf(data) {
  if (typeof data === "string") return Uint8Array.from(Buffer.from(data.replaceAll(" ", ""), "hex"));
  return new Uint8Array(data.length).map((_, index) => Math.imul(index + data.seed, 2654435761) >>> 24);
}

// WebGPU's only way to read: `copy` fills a new mappable buffer.
async function read(size, copy) {
  const buffer = device.createBuffer({ size, usage: GPUBufferUsage.MAP_READ | GPUBufferUsage.COPY_DST });
  const encoder = device.createCommandEncoder();
  copy(encoder, buffer);
  queue.submit([encoder.finish()]);
  await buffer.mapAsync(GPUMapMode.READ);
  return Buffer.from(buffer.getMappedRange().slice(0));
}

const operations = {
  createBuffer({ buffer, size, usage, mappedAtCreation = false }) {
    buffers[buffer] = device.createBuffer({ size, usage: flags(usage, GPUBufferUsage), mappedAtCreation });
  },
  createTexture({ texture, size, format, mipLevelCount, usage }) {
    textures[texture] = device.createTexture({ size, format, mipLevelCount, usage: flags(usage, GPUTextureUsage) });
  },
  writeBuffer({ buffer, offset, data }) {
    queue.writeBuffer(buffers[buffer], offset, bytesOf(data));
  },
  writeTexture({ texture, mipLevel = 0, size, data }) {
    const rows = { bytesPerRow: size[0] * TEXEL_BYTES };
    queue.writeTexture({ texture: textures[texture], mipLevel }, bytesOf(data), rows, size);
  },
  encode({ commandBuffer, commands }) {
    const encoder = device.createCommandEncoder();
    for (const { source, sourceOffset, destination, destinationOffset, size } of commands) {
      const length = size ?? buffers[source].size - sourceOffset;
      encoder.copyBufferToBuffer(buffers[source], sourceOffset, buffers[destination], destinationOffset, length);
    }
    encoded[commandBuffer] = encoder.finish();
  },
  submit({ commandBuffers }) {
    queue.submit(commandBuffers.map((name) => encoded[name]));
  },
  mapAsync({ buffer, mode, offset }) {
    maps[buffer] = buffers[buffer].mapAsync(GPUMapMode[mode], offset);
  },
  awaitMap: ({ buffer }) => maps[buffer],
  getMappedRange({ buffer, offset, size = buffers[buffer].size - offset, write }) {
    const view = new Uint8Array(buffers[buffer].getMappedRange(offset, size));
    if (write) view.set(bytesOf(write));
    else printHex(view);
  },
  unmap({ buffer }) {
    buffers[buffer].unmap();
  },
  async readBuffer({ buffer }) {
    const from = buffers[buffer];
    printHex(await read(from.size, (encoder, to) => encoder.copyBufferToBuffer(from, 0, to, 0, from.size)));
  },
  async readTexture({ texture, mipLevel = 0, size }) {
    const row = size[0] * TEXEL_BYTES;
    const bytesPerRow = Math.ceil(row / ROW_ALIGNMENT) * ROW_ALIGNMENT;
    const padded = await read(bytesPerRow * size[1], (encoder, buffer) =>
      encoder.copyTextureToBuffer({ texture: textures[texture], mipLevel }, { buffer, bytesPerRow }, size),
    );
    const rows = Array.from({ length: size[1] }, (_, y) => padded.subarray(y * bytesPerRow, y * bytesPerRow + row));
    printHex(Buffer.concat(rows));
  },
};

// Start-up work is over before the first step.
queue.submit([]);
await queue.onSubmittedWorkDone();
device.pushErrorScope("validation");
for (const step of JSON.parse(readFileSync(path)).steps) {
  const waiting = operations[step.op](step);
  if (waiting) await waiting;
}
await Promise.all([queue.onSubmittedWorkDone(), ...Object.values(maps)]);
const error = await device.popErrorScope();
if (error) throw new Error(error.message);
device.destroy();
delete globalThis.gpu;
