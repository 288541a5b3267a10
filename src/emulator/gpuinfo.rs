//! Takes a [`GpuLayout`] from a report of the Vulkan Hardware Database, vulkan.gpuinfo.org.
//!
//! A report has thousands of fields, and gains more with each Vulkan version. Those that a layout
//! does not need are ignored.

use ash::vk;

use super::{
    GpuLayout,
    json::{Object, Value},
    layout::{STORAGE_ALIGNMENT, UNIFORM_ALIGNMENT},
    layout_file::{self, GRANULARITY},
    queue_families,
    text::FileError,
};

const LARGEST_ALLOCATION: &str = "maxMemoryAllocationSize";

pub fn is_report(root: &Object) -> bool {
    root.optional("properties").is_some() || root.optional("memory").is_some()
}

pub fn parse(root: &Object) -> Result<GpuLayout, FileError> {
    let properties = root.required("properties")?.object()?;
    let limits = properties.required("limits")?.object()?;
    let memory = root.required("memory")?.object()?;
    let find = |field| match field {
        "deviceName" | "deviceType" => properties.required(field),
        "heaps" => memory.required("memoryHeaps"),
        "types" => memory.required("memoryTypes"),
        LARGEST_ALLOCATION => largest_allocation(root),
        _ => limits.required(field),
    };
    let alignment = |field| {
        let bytes = limits.optional(field).map(number).transpose();
        bytes.map(|bytes| bytes.filter(|&bytes| bytes != 0))
    };
    let layout = GpuLayout {
        device_name: find("deviceName")?.string()?,
        device_type: device_type(find("deviceType")?)?,
        non_coherent_atom_size: number(find("nonCoherentAtomSize")?)?,
        max_memory_allocation_count: number(find("maxMemoryAllocationCount")?)?,
        max_memory_allocation_size: number(find(LARGEST_ALLOCATION)?)?,
        min_memory_map_alignment: number(find("minMemoryMapAlignment")?)?,
        buffer_image_granularity: number(find("bufferImageGranularity")?)?,
        min_uniform_buffer_offset_alignment: alignment(UNIFORM_ALIGNMENT)?,
        min_storage_buffer_offset_alignment: alignment(STORAGE_ALIGNMENT)?,
        heaps: find("heaps")?.array()?.iter().map(heap).collect::<Result<_, _>>()?,
        types: find("types")?.array()?.iter().map(memory_type).collect::<Result<_, _>>()?,
        optimal_image_types: Vec::new(),
        queue_families: root.optional("queues").map_or(Ok(Vec::new()), families)?,
        source: "a vulkan.gpuinfo.org report, CC BY 4.0".into(),
        missing_heap: None,
    };
    layout_file::checked(layout, find)
}

fn largest_allocation<'a>(root: &Object<'a>) -> Result<Value<'a>, FileError> {
    let core = root.optional("core11").ok_or_else(|| {
        FileError::new(format!(
            "the report has no `core11.properties` to give {LARGEST_ALLOCATION}; \
             choose a report of Vulkan 1.2 or later"
        ))
    })?;
    core.object()?.required("properties")?.object()?.required(LARGEST_ALLOCATION)
}

fn device_type(value: Value) -> Result<vk::PhysicalDeviceType, FileError> {
    match number(value) {
        Ok(raw @ 0..=4) => Ok(vk::PhysicalDeviceType::from_raw(raw)),
        _ => Err(value.expected("a VkPhysicalDeviceType, from 0 to 4")),
    }
}

fn heap(value: &Value) -> Result<vk::MemoryHeap, FileError> {
    let heap = value.object()?;
    Ok(vk::MemoryHeap {
        size: number(heap.required("size")?)?,
        flags: vk::MemoryHeapFlags::from_raw(number(heap.required("flags")?)?),
    })
}

fn memory_type(value: &Value) -> Result<vk::MemoryType, FileError> {
    let memory_type = value.object()?;
    let flags = number(memory_type.required("propertyFlags")?)?;
    Ok(vk::MemoryType {
        heap_index: number(memory_type.required("heapIndex")?)?,
        property_flags: vk::MemoryPropertyFlags::from_raw(flags),
    })
}

/// Reads the queue families that a layout can hold, and validates them. `GpuLayout::check` would
/// report the wrong line, because leaving a family out changes the indices of the later ones.
fn families(list: Value) -> Result<Vec<vk::QueueFamilyProperties>, FileError> {
    let mut kept = Vec::new();
    for value in list.array()? {
        let family = value.object()?;
        let mut granularity = [1; 3];
        if let Some(extent) = family.optional(GRANULARITY) {
            for (side, name) in granularity.iter_mut().zip(["width", "height", "depth"]) {
                *side = number(extent.object()?.required(name)?)?;
            }
        }
        let flags = number(family.required("queueFlags")?)?;
        let count = number(family.required("queueCount")?)?;
        let reported = queue_families::family(flags, count, granularity);
        if let Some(family) = queue_families::emulated_subset(&reported) {
            if let Some(cause) = queue_families::flaw(kept.len(), &family) {
                return Err(value.error(cause));
            }
            kept.push(family);
        }
    }
    Ok(kept)
}

/// Reads a number, a decimal string or a hex string. Which form a field has depends on the version
/// of the program that made the report.
fn number<T: TryFrom<u64>>(value: Value) -> Result<T, FileError> {
    let parse = |text: String| match text.trim().to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    };
    let wide = value.string().map_or_else(|_| value.u64().ok(), parse);
    wide.and_then(|wide| wide.try_into().ok()).ok_or_else(|| {
        let bits = 8 * size_of::<T>();
        value
            .expected(format!("a whole {bits}-bit number, or a string of one in decimal or 0x hex"))
    })
}
