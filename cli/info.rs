//! `vkstage info`: a GPU's queue families, heaps and types, and which type each kind of memory gets.

use std::io::{self, Write};

use serde_json::{Value, json};
use vkstage::ash::vk;
use vkstage::{Device, DeviceInfo, MemoryChoice, Purpose};

use crate::gpu::Gpu;
use crate::{families, text_layout};

pub fn print(out: &mut impl Write, gpu: &Gpu, device: &Device) -> io::Result<()> {
    let info = device.info();
    text_layout::heading(out, &gpu.name)?;
    writeln!(out, "{}\n{:?}, {}", info.name, info.device_type, memory_model(info))?;
    writeln!(out)?;
    families::of(device).iter().try_for_each(|family| writeln!(out, "queue {family}"))?;

    for (heap_index, heap) in (0..).zip(info.memory.memory_heaps_as_slice()) {
        writeln!(out, "\nheap {heap_index}: {}", heap_text(heap))?;
        for (index, memory_type) in info.memory.memory_types_as_slice().iter().enumerate() {
            if memory_type.heap_index == heap_index {
                let flags = flag_names(memory_type.property_flags);
                let flags = if flags.is_empty() { "no flags".into() } else { flags.join(" ") };
                writeln!(out, "  type {index}: {flags}")?;
            }
        }
    }

    writeln!(out, "\n{:<31} {:>4}  {:<68} then", "memory for", "type", "why")?;
    for &purpose in Purpose::ALL {
        let choices = device.memory_choices(purpose);
        let Some((best, rest)) = choices.split_first() else {
            writeln!(out, "{purpose:<31} none")?;
            continue;
        };
        let fallback = |choice: &MemoryChoice| {
            format!("{}{}", choice.memory_type, if choice.spill { "*" } else { "" })
        };
        let rest = rest.iter().map(fallback).collect::<Vec<_>>().join(" ");
        let row = format!("{purpose:<31} {:>4}  {:<68} {rest}", best.memory_type, best.reason);
        writeln!(out, "{}", row.trim_end())?;
    }
    let mut choices = Purpose::ALL.iter().flat_map(|&purpose| device.memory_choices(purpose));
    if let Some(spill) = choices.find(|choice| choice.spill) {
        writeln!(out, "* {}", spill.reason)?;
    }
    Ok(())
}

pub fn json(gpu: &Gpu, device: &Device) -> Value {
    let ranking = |&purpose: &Purpose| {
        let choices: Value = device.memory_choices(purpose).iter().map(choice_json).collect();
        (format!("{purpose:?}"), choices)
    };
    json!({
        "gpu": gpu.name,
        "device": device_json(device.info()),
        "queue_families": families::json(&families::of(device)),
        "choices": Purpose::ALL.iter().map(ranking).collect::<Value>(),
    })
}

pub fn device_json(info: &DeviceInfo) -> Value {
    let heap = |heap| json!({ "device_local": is_device_local(heap), "size": heap.size });
    let memory_type = |memory_type: &vk::MemoryType| json!({ "heap": memory_type.heap_index, "flags": flag_names(memory_type.property_flags) });
    json!({
        "name": info.name,
        "type": format!("{:?}", info.device_type),
        "unified_memory": info.unified_memory,
        "heaps": info.memory.memory_heaps_as_slice().iter().map(heap).collect::<Value>(),
        "types": info.memory.memory_types_as_slice().iter().map(memory_type).collect::<Value>(),
    })
}

pub fn choice_json(choice: &MemoryChoice) -> Value {
    json!({ "memory_type": choice.memory_type, "reason": choice.reason, "spill": choice.spill })
}

pub fn memory_model(info: &DeviceInfo) -> &'static str {
    if info.unified_memory { "unified memory" } else { "discrete memory" }
}

pub fn flag_names(flags: vk::MemoryPropertyFlags) -> Vec<String> {
    let bits = (0..u32::BITS).map(|bit| vk::MemoryPropertyFlags::from_raw(1 << bit));
    bits.filter(|&bit| flags.contains(bit)).map(|bit| format!("{bit:?}")).collect()
}

pub fn heap_text(heap: &vk::MemoryHeap) -> String {
    let place = if is_device_local(heap) { "device-local" } else { "system memory" };
    format!("{}, {place}", rounded(heap.size))
}

fn is_device_local(heap: &vk::MemoryHeap) -> bool {
    heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL)
}

fn rounded(bytes: u64) -> String {
    match bytes {
        0x4000_0000.. => format!("{:.1} GiB", bytes as f64 / f64::from(1 << 30)),
        0x10_0000.. => format!("{} MiB", bytes >> 20),
        _ => format!("{bytes} B"),
    }
}
