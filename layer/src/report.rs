//! What one process asked of its emulated GPU, as JSON and as text.

use std::{collections::HashMap, env, fmt, process};

use ash::vk;
use serde::{Deserialize, Serialize};
use vkstage::emulator::Emulator;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Report {
    pid: u32,
    program: String,
    gpu: String,
    /// Whether the process got as far as its exit handlers.
    exited: bool,
    heaps: Vec<Heap>,
    counts: Counts,
    pub violations: Vec<String>,
    leaks: Vec<String>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Heap {
    size: u64,
    device_local: bool,
    /// Whether any memory type in the heap is host-visible.
    host_visible: bool,
    peak: u64,
}

/// Defines the report's copy of the emulator's counts, with a line of text for each group.
macro_rules! counts {
    ($($line:literal: $($field:ident),*;)*) => {
        #[derive(PartialEq, Serialize, Deserialize)]
        struct Counts {
            $($($field: u64,)*)*
        }

        impl Counts {
            fn of(emulator: &Emulator) -> Self {
                let counts = emulator.counts();
                Self { $($($field: counts.$field,)*)* }
            }
        }

        impl fmt::Display for Counts {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                $(writeln!(f, concat!("  ", $line), $(self.$field),*)?;)*
                Ok(())
            }
        }
    };
}

counts! {
    "allocations  {}; bytes: {}; refused: {}": allocations, bytes_allocated, refused_allocations;
    "buffers      {}; images: {}": buffers, images;
    "submits      {}; waits that blocked: {}": submits, blocked_waits;
    "copies       between buffers: {}; bytes: {}; regions: {}; inline updates: {}; of images: {}":
        copy_commands, bytes_copied, copy_regions, buffer_updates, image_copies;
    "fills        {}; bytes: {}; image clears: {}": fills, bytes_filled, image_clears;
    "barriers     {}; to the host: {}": barriers, host_barriers;
    "flushes      {}; invalidates: {}": flushes, invalidates;
}

impl Report {
    pub(crate) fn of(emulator: &Emulator, exited: bool) -> Self {
        let layout = emulator.layout();
        let heaps = (0..).zip(&layout.heaps).zip(emulator.heap_usage());
        let heaps = heaps.map(|((index, heap), usage)| Heap {
            size: heap.size,
            device_local: heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL),
            host_visible: layout.types.iter().any(|it| {
                it.heap_index == index
                    && it.property_flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
            }),
            peak: usage.peak,
        });
        let program = env::current_exe().unwrap_or_default();
        Self {
            pid: process::id(),
            program: program.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            gpu: layout.device_name.clone(),
            exited,
            heaps: heaps.collect(),
            counts: Counts::of(emulator),
            violations: emulator.violations(),
            // Objects that a running program still holds are not leaks.
            leaks: if exited { emulator.leaks() } else { Vec::new() },
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "vkstage: {} (process {}) on an emulated {}",
            self.program, self.pid, self.gpu
        )?;
        for (index, heap) in self.heaps.iter().enumerate() {
            let kind = match (heap.device_local, heap.host_visible) {
                (true, true) => "device-local and mappable",
                (true, false) => "device-local",
                (false, _) => "system memory",
            };
            writeln!(
                f,
                "  heap {index:<7} peak {} of {}, {kind}",
                size(heap.peak),
                size(heap.size)
            )?;
        }
        write!(f, "{}", self.counts)?;
        list(f, "violations", &self.violations)?;
        if self.exited {
            return list(f, "leaks", &self.leaks);
        }
        writeln!(f, "  It did not exit normally, so leaks are unknown and counts may lag.")
    }
}

/// Prints a titled list. Repeated items get one line with a count, since a mistake is often made in
/// every frame.
fn list(f: &mut fmt::Formatter<'_>, title: &str, items: &[String]) -> fmt::Result {
    writeln!(f, "  {title:<12} {}", items.len())?;
    let mut repeats = HashMap::<_, usize>::new();
    items.iter().for_each(|item| *repeats.entry(item).or_default() += 1);
    items.iter().try_for_each(|item| match repeats.remove(item) {
        None => Ok(()),
        Some(1) => writeln!(f, "    {item}"),
        Some(times) => writeln!(f, "    {item} ({times} times)"),
    })
}

fn size(bytes: u64) -> String {
    match [("GiB", 30), ("MiB", 20), ("KiB", 10)].into_iter().find(|(_, shift)| bytes >> shift > 0)
    {
        Some((unit, shift)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes} B"),
    }
}
