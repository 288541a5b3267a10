//! Odd GPUs, and ways to see what a piece of code cost.

use std::ops::Deref;

use vkstage::ash::vk::{MemoryPropertyFlags as Flags, MemoryType};
use vkstage::emulator::{Counts, Emulator, GpuLayout};
use vkstage::*;

pub use crate::common::assert_same as assert_bytes;
use crate::common::*;

pub const LARGE_ATOM: u64 = 4 * KIB;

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
    builtin_layouts().chain(["nvidia", "intel"].map(uncached)).chain(non_coherent_layouts())
}

/// Each of those, for a test that holds on any GPU. In the system pass, the device.
pub fn every_gpu() -> impl Iterator<Item = Rig> {
    any_of(every_layout(), Options::default())
}

pub fn open(layout: GpuLayout) -> Rig {
    Rig::with(layout, Options::default())
}

/// What some code did, as the driver saw it and as the library recorded it.
#[derive(Debug)]
pub struct Cost {
    pub driver: DriverCounts,
    pub library: Counters,
    pub events: Vec<Event>,
}

/// What the driver was asked to do. The emulator counts it. On a real device the library's own
/// statistics are used instead, and `stats.rs` checks that the two agree.
///
/// The other [`Counts`] are reached through `Deref`, which makes the test need the emulator.
#[derive(Clone, Copy, Debug)]
pub struct DriverCounts {
    pub submits: u64,
    pub copy_commands: u64,
    pub copy_regions: u64,
    pub fills: u64,
    pub bytes_filled: u64,
    pub barriers: u64,
    pub host_barriers: u64,
    pub flushes: u64,
    pub invalidates: u64,
    pub emulated: Option<Counts>,
}

impl DriverCounts {
    fn counted(it: Counts) -> Self {
        Self {
            submits: it.submits,
            copy_commands: it.copy_commands,
            copy_regions: it.copy_regions,
            fills: it.fills,
            bytes_filled: it.bytes_filled,
            barriers: it.barriers,
            host_barriers: it.host_barriers,
            flushes: it.flushes,
            invalidates: it.invalidates,
            emulated: Some(it),
        }
    }

    pub fn recorded(it: &Counters, events: &[Event]) -> Self {
        let (mut fills, mut host_barriers, mut flushes) = (Vec::new(), 0, 0);
        for event in events {
            match event.decision {
                Decision::ZeroedOnGpu { size, .. } | Decision::Cleared { size, .. } => {
                    fills.push(size);
                }
                // The ranges of the preceding events were zeroed by a copy, so they are not fills.
                Decision::ZerosCopied { regions, .. } => {
                    fills.truncate(fills.len().saturating_sub(regions as usize))
                }
                Decision::Barrier { reason: BarrierReason::Host, .. } => host_barriers += 1,
                Decision::Flushed { ranges, .. } => flushes += ranges,
                _ => {}
            }
        }
        let Counters { submits, copy_commands, copy_regions, barriers, invalidates, .. } = *it;
        Self {
            submits,
            copy_commands,
            copy_regions,
            fills: fills.len() as u64,
            bytes_filled: fills.iter().sum(),
            barriers,
            host_barriers,
            flushes,
            invalidates,
            emulated: None,
        }
    }

    /// Checks the bytes that the GPU copied. Only the emulator counts those, so on a real device
    /// this checks only whether there was a copy.
    #[track_caller]
    pub fn assert_copied(&self, bytes: u64) {
        assert_eq!(self.copy_commands > 0, bytes > 0);
        self.emulated.inspect(|counts| assert_eq!(counts.bytes_copied, bytes));
    }
}

impl Deref for DriverCounts {
    type Target = Counts;

    fn deref(&self) -> &Counts {
        need_emulator();
        self.emulated.as_ref().expect("only the emulator counts this")
    }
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
        let counts = || self.emulated().map(Emulator::counts);
        let (before, library) = (counts(), self.device.counters());
        self.device.record_events(true);
        code();
        self.device.record_events(false);
        let (library, events) = (self.device.counters().since(&library), self.device.take_events());
        let driver = match counts().zip(before) {
            Some((after, before)) => DriverCounts::counted(after.since(&before)),
            None => DriverCounts::recorded(&library, &events),
        };
        Cost { driver, library, events }
    }

    /// The flags of the memory type that a purpose gets.
    pub fn flags_for(&self, purpose: Purpose) -> Flags {
        let best = self.device.memory_choices(purpose)[0].memory_type;
        self.device.info().memory.memory_types[best as usize].property_flags
    }

    pub fn is_cached(&self, purpose: Purpose) -> bool {
        self.flags_for(purpose).contains(Flags::HOST_CACHED)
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
    let mut bytes = zeros(size);
    pieces.iter().for_each(|&(offset, data)| put(&mut bytes, offset, data));
    bytes
}
