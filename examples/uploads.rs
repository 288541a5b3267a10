//! Animates a wave grid by each upload method, on this machine's device and on an emulated discrete
//! GPU. It checks what arrives, and prints what each method cost.
//!
//!     cargo run --release --example uploads --features emulator,spirv

mod support;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ash::vk;
use support::{Position, Wave, WavePipeline};
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{
    Access, Buffer, BufferDescriptor, Decision, Device, DeviceDescriptor, FrameRingDescriptor,
    StagingRing, Usage,
};

/// 12 MiB of positions a frame.
const GRID: Wave = Wave { side: 1024, time: 0.0 };
/// These allocate memory and fault its pages in, so they are not measured.
const WARM_UP_FRAMES: usize = 4;
const FRAMES: usize = 15;

type Method = fn(&mut Run) -> Result<()>;

const METHODS: [(&str, Method); 5] = [
    ("write_buffer", write_buffer),
    ("mapped at creation", mapped_at_creation),
    ("staging ring", staging_ring),
    ("frame ring", frame_ring),
    ("compute shader", compute_shader),
];

/// The simplest: make the data anywhere, and let the library find the best way in.
fn write_buffer(run: &mut Run) -> Result<()> {
    let (queue, buffer) = (run.device.queue(), run.device.create_buffer(&descriptor())?);
    let mut positions = vec![Position::default(); GRID.point_count()];
    run.animate(0.0, |frame| {
        frame.generate(&mut positions);
        queue.write_buffer(&buffer, 0, &positions)?;
        queue.submit([])?.wait()?;
        Ok(buffer.clone())
    })
}

/// A new buffer each frame, with the data made in its mapped memory.
fn mapped_at_creation(run: &mut Run) -> Result<()> {
    let (device, queue) = (run.device.clone(), run.device.queue());
    run.animate(0.0, |frame| {
        let buffer = device.create_buffer(&descriptor().mapped_at_creation(true))?;
        frame.generate(&mut buffer.get_mapped_range_mut(..)?);
        buffer.unmap()?;
        queue.submit([])?.wait()?;
        Ok(buffer)
    })
}

/// The data is made in mapped buffers that are used again and again, and the GPU copies it over.
fn staging_ring(run: &mut Run) -> Result<()> {
    let (device, buffer) = (run.device.clone(), run.device.create_buffer(&descriptor())?);
    let mut ring = StagingRing::new(&device, GRID.size(), 3 * GRID.size());
    run.animate(0.0, |frame| {
        let mut encoder = device.create_command_encoder();
        frame.generate(&mut ring.write(&mut encoder, &buffer, ..)?);
        ring.submit([encoder.finish()?])?.wait()?;
        Ok(buffer.clone())
    })
}

/// The data is made where the GPU will read it, and lasts for that frame only.
fn frame_ring(run: &mut Run) -> Result<()> {
    let (device, copy) = (run.device.clone(), run.device.create_buffer(&descriptor())?);
    // That buffer is only for the check, so its memory type stays out of the table.
    device.take_events();
    let usage = Usage::VERTEX | Usage::COPY_SRC;
    let ring = device.create_frame_ring(&FrameRingDescriptor::new(3 * GRID.size(), usage))?;
    run.animate(0.0, |frame| {
        let mut encoder = device.create_command_encoder();
        let pushed = encoder.use_frame_ring(&ring)?.push_with(GRID.size(), |writer| {
            frame.time_generating(|wave| writer.extend(wave.positions()))
        })?;
        if frame.is_checked {
            // Only raw commands can read a ring.
            let to = encoder.use_buffer(&copy, .., Access::TRANSFER_WRITE)?;
            let region =
                vk::BufferCopy { src_offset: pushed.offset, dst_offset: to.offset, size: to.size };
            // SAFETY: the source is this frame's push, and the destination is declared and as large.
            unsafe {
                encoder.record_raw(|commands| {
                    device.raw().device.cmd_copy_buffer(
                        commands,
                        pushed.buffer,
                        to.buffer,
                        &[region],
                    )
                })?;
            }
        }
        device.queue().submit([encoder.finish()?])?.wait()?;
        Ok(copy.clone())
    })
}

/// No upload at all: the GPU makes the data where it is needed.
fn compute_shader(run: &mut Run) -> Result<()> {
    let (device, buffer) = (run.device.clone(), run.device.create_buffer(&descriptor())?);
    // SAFETY: the buffer is a storage buffer of this device, and each frame waits for its dispatch.
    let pipeline = unsafe { WavePipeline::new(&device, &buffer) }?;
    run.animate(Wave::TOLERANCE, |frame| {
        let mut encoder = device.create_command_encoder();
        pipeline.record(&mut encoder, frame.wave)?;
        device.queue().submit([encoder.finish()?])?.wait()?;
        Ok(buffer.clone())
    })
}

fn descriptor() -> BufferDescriptor<'static> {
    let usage = Usage::VERTEX | Usage::STORAGE | Usage::COPY_SRC | Usage::COPY_DST;
    BufferDescriptor::new(GRID.size(), usage).label("positions")
}

fn main() -> Result<()> {
    let (side, size) = (GRID.side, mebibytes(GRID.size()));
    println!("A {side} x {side} wave grid, {size} a frame. Times are medians of {FRAMES} frames.");
    let kind = compare_methods(&DeviceDescriptor::default())?;

    let emulator = Emulator::new(GpuLayout::builtin("nvidia")?)?;
    emulator.set_poison(false);
    compare_methods(&DeviceDescriptor::default().entry(emulator.entry()))?;

    println!(
        "
generate  The CPU computes the positions.
upload    The rest of the frame: the calls, any copy or dispatch, and the wait for the GPU.
staged    Bytes a frame that the GPU had to copy from other memory.

Nothing is drawn. On a discrete GPU, a draw from a frame ring in system memory reads
over the bus, as a staged copy does.

One more frame of each method was read back, and matches the wave."
    );
    if kind == vk::PhysicalDeviceType::CPU {
        println!("This driver is software, so the CPU also does the GPU's work. The times show");
        println!("CPU cost and copies avoided, and say nothing about a real GPU or its bus.");
    } else {
        println!("The emulated GPU shows the path that an upload takes there, but not its speed.");
    }
    Ok(())
}

/// Prints one GPU's table, and returns what kind of device it is.
fn compare_methods(descriptor: &DeviceDescriptor<'_>) -> Result<vk::PhysicalDeviceType> {
    let info = Device::new(descriptor)?.info().clone();
    let memory = if info.unified_memory { "unified memory" } else { "separate video memory" };
    println!("\n{}, {memory}\n", info.name);
    print_row("method", ["generate", "upload", "frame", "staged"], "memory types");

    let mut all_types = BTreeSet::new();
    for (name, method) in METHODS {
        // On a device of its own, a method inherits no memory from the one before.
        let mut run = Run::new(Device::new(descriptor)?);
        method(&mut run).with_context(|| format!("{name} on {}", info.name))?;
        run.print(name);
        all_types.extend(run.memory_types);
    }
    println!();
    for index in all_types {
        let vk::MemoryType { property_flags, heap_index } =
            info.memory.memory_types[index as usize];
        println!("  type {index}, in heap {heap_index}: {property_flags:?}");
    }
    Ok(info.device_type)
}

/// One method on one device, and what it cost.
struct Run {
    device: Device,
    frames: Vec<Frame>,
    memory_types: BTreeSet<u32>,
}

struct Frame {
    wave: Wave,
    /// Whether it is read back. Such a frame is not measured.
    is_checked: bool,
    generating: Duration,
    total: Duration,
    bytes_staged: u64,
}

impl Frame {
    fn generate(&mut self, out: &mut [Position]) {
        self.time_generating(|wave| wave.fill(out));
    }

    fn time_generating<R>(&mut self, generate: impl FnOnce(Wave) -> R) -> R {
        let start = Instant::now();
        let result = generate(self.wave);
        self.generating += start.elapsed();
        result
    }
}

impl Run {
    fn new(device: Device) -> Self {
        device.record_events(true);
        Self { device, frames: Vec::new(), memory_types: BTreeSet::new() }
    }

    /// Calls `upload` for each frame. The buffer that it last returns must hold that frame's wave.
    fn animate(
        &mut self,
        tolerance: f32,
        mut upload: impl FnMut(&mut Frame) -> Result<Buffer>,
    ) -> Result<()> {
        let count = WARM_UP_FRAMES + FRAMES + 1;
        for number in 1..=count {
            let (wave, zero) = (Wave { time: number as f32 / 60.0, ..GRID }, Duration::ZERO);
            let is_checked = number == count;
            let mut frame =
                Frame { wave, is_checked, generating: zero, total: zero, bytes_staged: 0 };
            let start = Instant::now();
            let buffer = upload(&mut frame)?;
            frame.total = start.elapsed();
            self.read_events(&mut frame);
            if is_checked {
                wave.check(&self.device.queue().read_buffer(&buffer, ..)?, tolerance)?;
            } else if number > WARM_UP_FRAMES {
                self.frames.push(frame);
            }
        }
        Ok(())
    }

    fn read_events(&mut self, frame: &mut Frame) {
        for event in self.device.take_events() {
            match event.decision {
                // The staging ring's copies are an encoder's, where the others are queued writes.
                Decision::StagedWrite { size, .. } | Decision::Copied { size, .. } => {
                    frame.bytes_staged += size;
                }
                Decision::MemoryChosen { choice, .. } => {
                    self.memory_types.insert(choice.memory_type);
                }
                _ => {}
            }
        }
    }

    fn print(&self, method: &str) {
        let cells = [
            milliseconds(self.median(|frame| frame.generating)),
            milliseconds(self.median(|frame| frame.total - frame.generating)),
            milliseconds(self.median(|frame| frame.total)),
            mebibytes(self.median(|frame| frame.bytes_staged)),
        ];
        let types: Vec<_> = self.memory_types.iter().map(u32::to_string).collect();
        print_row(method, cells.each_ref().map(String::as_str), &types.join(", "));
    }

    fn median<T: Ord>(&self, of: impl Fn(&Frame) -> T) -> T {
        let mut values: Vec<_> = self.frames.iter().map(of).collect();
        values.sort();
        values.swap_remove(values.len() / 2)
    }
}

fn print_row(method: &str, [generate, upload, frame, staged]: [&str; 4], types: &str) {
    println!("  {method:<18} {generate:>10} {upload:>10} {frame:>10} {staged:>8}   {types}");
}

fn milliseconds(time: Duration) -> String {
    format!("{:.2} ms", time.as_secs_f64() * 1e3)
}

fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes as f64 / f64::from(1 << 20))
}
