//! Odd GPUs, and ways to see what a piece of code cost.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use vkstage::ash::vk::{MemoryPropertyFlags as Flags, MemoryType};
use vkstage::emulator::{Counts, GpuLayout};
use vkstage::*;

use crate::common::*;

pub const READBACK: Usage = Usage::MAP_READ.union(Usage::COPY_DST);
pub const UPLOAD: Usage = Usage::MAP_WRITE.union(Usage::COPY_SRC);
pub const SMALLEST_CAP: u64 = 64 * KIB;
pub const LARGE_ATOM: u64 = 4 * KIB;

/// The built-in GPUs whose buffers the CPU can write in place, and those where it cannot.
pub const UNIFIED: [&str; 3] = ["intel", "apple", "mali"];
pub const DISCRETE: [&str; 3] = ["nvidia", "amd-rebar", "amd-apu"];

/// A built-in GPU with no cached memory type.
pub fn uncached(gpu: &str) -> GpuLayout {
    layout(gpu).without_types(Flags::HOST_CACHED).device_name(&format!("uncached {gpu}"))
}

/// A built-in GPU whose host-visible types are all cached and not coherent.
pub fn non_coherent(gpu: &str) -> GpuLayout {
    let weaken = |&(mut it): &MemoryType| {
        if it.property_flags.contains(Flags::HOST_COHERENT) {
            it.property_flags = it.property_flags & !Flags::HOST_COHERENT | Flags::HOST_CACHED;
        }
        it
    };
    let types: Vec<_> = layout(gpu).types.iter().map(weaken).collect();
    layout(gpu).types(&types).device_name(&format!("non-coherent {gpu}"))
}

/// Discrete and unified GPUs on which everything that the CPU touches needs flushing.
pub fn non_coherent_layouts() -> [GpuLayout; 3] {
    let large_atom = non_coherent("mali").non_coherent_atom_size(LARGE_ATOM);
    [non_coherent("nvidia"), non_coherent("mali"), large_atom.device_name("large atom")]
}

/// The built-in layouts, then the odd ones.
pub fn every_layout() -> impl Iterator<Item = GpuLayout> {
    let builtin = GpuLayout::builtin_names().map(layout);
    builtin.chain(["nvidia", "intel"].map(uncached)).chain(non_coherent_layouts())
}

pub fn every_gpu() -> impl Iterator<Item = Rig> {
    every_layout().map(open)
}

pub fn open(layout: GpuLayout) -> Rig {
    Rig::with(layout, Options::default())
}

/// What some code did, as the driver saw it and as the library recorded it.
#[derive(Debug)]
pub struct Cost {
    pub driver: Counts,
    pub library: Counters,
    pub events: Vec<Event>,
}

/// `decided!(cost, Pattern => value)` lists a value for each decision that fits the pattern.
macro_rules! decided {
    ($cost:expr, $pattern:pat => $value:expr) => {
        Vec::from_iter($cost.events.iter().filter_map(|event| match event.decision {
            $pattern => Some($value),
            _ => None,
        }))
    };
}
pub(crate) use decided;

impl Cost {
    pub fn bytes_zeroed(&self) -> u64 {
        self.library.bytes_zeroed_on_cpu + self.driver.bytes_filled
    }

    pub fn staging_reasons(&self) -> Vec<StagingReason> {
        decided!(self, Decision::StagedWrite { reason, .. } => reason)
    }

    pub fn map_routes(&self) -> Vec<MapRoute> {
        decided!(self, Decision::Mapped { route, .. } => route)
    }
}

impl Rig {
    pub fn cost<T>(&self, code: impl FnOnce() -> T) -> Cost {
        let (driver, library) = (self.emulator().counts(), self.device.counters());
        self.device.record_events(true);
        code();
        self.device.record_events(false);
        Cost {
            driver: self.emulator().counts().since(&driver),
            library: self.device.counters().since(&library),
            events: self.device.take_events(),
        }
    }

    /// Runs `code` while held submissions finish one by one, but only when it is blocked on them.
    pub fn releasing_on_demand<T>(&self, code: impl FnOnce() -> T) -> T {
        const POLL_INTERVAL: Duration = Duration::from_micros(200);
        let (emulator, (running, ended)) = (self.emulator(), mpsc::channel::<()>());
        thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    if emulator.waiters() > 0 {
                        emulator.release(1);
                    }
                }
            });
            // Dropping this ends the thread, also if `code` panics.
            let _running = running;
            code()
        })
    }

    pub fn labelled(&self, label: &str, size: u64, usage: Usage) -> Buffer {
        self.device.create_buffer(&BufferDescriptor::new(size, usage).label(label)).unwrap()
    }

    pub fn write(&self, buffer: &Buffer, offset: u64, data: &[u8]) {
        self.queue.write_buffer(buffer, offset, data).unwrap();
    }

    /// Submits the queued writes, without waiting.
    pub fn submit(&self) -> Submission {
        self.queue.submit([]).unwrap()
    }

    pub fn encode(&self, encode: impl FnOnce(&mut CommandEncoder) -> Result<()>) -> CommandBuffer {
        let mut encoder = self.device.create_command_encoder();
        encode(&mut encoder).unwrap();
        encoder.finish().unwrap()
    }

    /// The buffer as the GPU sees it, which a read in place would not show.
    pub fn read_on_gpu(&self, buffer: &Buffer) -> Vec<u8> {
        let readback = self.buffer(buffer.size(), READBACK);
        self.copy(buffer, &readback);
        read_mapped(&readback)
    }

    /// The bytes that have an owner, or that wait for the GPU, outside staging.
    pub fn bytes_used(&self) -> u64 {
        let report = self.device.memory_report();
        report.total().used - report.staging().used
    }
}

pub fn map(buffer: &Buffer, mode: MapMode) {
    buffer.map_async(mode, ..).unwrap().wait().unwrap();
}

/// A copy of all of a mapped buffer.
pub fn viewed(buffer: &Buffer) -> Vec<u8> {
    buffer.get_mapped_range(..).unwrap().to_vec()
}

/// Maps the buffer for reading, copies it, and unmaps it.
pub fn read_mapped(buffer: &Buffer) -> Vec<u8> {
    map(buffer, MapMode::Read);
    let bytes = viewed(buffer);
    buffer.unmap().unwrap();
    bytes
}

/// Writes through a view of a mapped buffer, and unmaps it.
pub fn fill_and_unmap(buffer: &Buffer, offset: u64, data: &[u8]) {
    buffer.get_mapped_range_mut(offset..offset + data.len() as u64).unwrap().copy_from_slice(data);
    buffer.unmap().unwrap();
}

/// `size` zeros, with each piece of data laid over them at its offset in turn.
pub fn zeros_with(size: u64, pieces: &[(u64, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; size as usize];
    for &(offset, data) in pieces {
        bytes[offset as usize..][..data.len()].copy_from_slice(data);
    }
    bytes
}

/// Like `assert_eq!`, but names the first difference instead of printing mebibytes.
#[track_caller]
pub fn assert_bytes(actual: &[u8], expected: &[u8]) {
    assert_eq!(actual.len(), expected.len(), "the lengths differ");
    if actual != expected {
        let at = actual.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("byte {at} of {} is {:#x}, not {:#x}", actual.len(), actual[at], expected[at]);
    }
}
