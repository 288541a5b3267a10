//! The JSON form of a [`GpuLayout`].

use std::ops::BitOr;

use ash::vk::{self, MemoryHeapFlags, MemoryPropertyFlags, PhysicalDeviceType};

use super::{
    GpuLayout,
    json::{self, Object, Value},
    text::Error,
};

const FIELDS: &[&str] = &[
    "deviceName",
    "deviceType",
    "nonCoherentAtomSize",
    "maxMemoryAllocationCount",
    "maxMemoryAllocationSize",
    "minMemoryMapAlignment",
    "bufferImageGranularity",
    "heaps",
    "types",
    "source",
];

const DEVICE_TYPES: &[(&str, PhysicalDeviceType)] = &[
    ("DISCRETE_GPU", PhysicalDeviceType::DISCRETE_GPU),
    ("INTEGRATED_GPU", PhysicalDeviceType::INTEGRATED_GPU),
    ("VIRTUAL_GPU", PhysicalDeviceType::VIRTUAL_GPU),
    ("CPU", PhysicalDeviceType::CPU),
    ("OTHER", PhysicalDeviceType::OTHER),
];

const HEAP_FLAGS: &[(&str, MemoryHeapFlags)] = &[
    ("DEVICE_LOCAL", MemoryHeapFlags::DEVICE_LOCAL),
    ("MULTI_INSTANCE", MemoryHeapFlags::MULTI_INSTANCE),
];

const TYPE_FLAGS: &[(&str, MemoryPropertyFlags)] = &[
    ("DEVICE_LOCAL", MemoryPropertyFlags::DEVICE_LOCAL),
    ("HOST_VISIBLE", MemoryPropertyFlags::HOST_VISIBLE),
    ("HOST_COHERENT", MemoryPropertyFlags::HOST_COHERENT),
    ("HOST_CACHED", MemoryPropertyFlags::HOST_CACHED),
    ("LAZILY_ALLOCATED", MemoryPropertyFlags::LAZILY_ALLOCATED),
    ("PROTECTED", MemoryPropertyFlags::PROTECTED),
    ("DEVICE_COHERENT_AMD", MemoryPropertyFlags::DEVICE_COHERENT_AMD),
    ("DEVICE_UNCACHED_AMD", MemoryPropertyFlags::DEVICE_UNCACHED_AMD),
    ("RDMA_CAPABLE_NV", MemoryPropertyFlags::RDMA_CAPABLE_NV),
];

pub fn parse(text: &str) -> Result<GpuLayout, Error> {
    let root = match json::values(text)?[..] {
        [] => return Err(Error::at(1, "expected a layout, found nothing")),
        [root] => root.object()?,
        [_, extra, ..] => return Err(extra.expected("nothing after the layout")),
    };
    root.allow_only(FIELDS)?;
    let layout = GpuLayout {
        device_name: root.required("deviceName")?.string()?,
        device_type: root.required("deviceType")?.one_of(DEVICE_TYPES)?,
        non_coherent_atom_size: root.required("nonCoherentAtomSize")?.u64()?,
        max_memory_allocation_count: root.required("maxMemoryAllocationCount")?.u32()?,
        max_memory_allocation_size: root.required("maxMemoryAllocationSize")?.u64()?,
        min_memory_map_alignment: root.required("minMemoryMapAlignment")?.u64()?,
        buffer_image_granularity: root.required("bufferImageGranularity")?.u64()?,
        heaps: root.required("heaps")?.array()?.iter().map(heap).collect::<Result<_, _>>()?,
        types: root
            .required("types")?
            .array()?
            .iter()
            .map(memory_type)
            .collect::<Result<_, _>>()?,
        source: root.optional("source").map_or(Ok(String::new()), |source| source.string())?,
        missing_heap: None,
    };
    let Err(flaw) = layout.check() else {
        return Ok(layout);
    };
    let field = root.required(flaw.field)?;
    let line = match flaw.element {
        Some(index) => field.array()?[index].line,
        None => field.line,
    };
    Err(Error::at(line, flaw))
}

fn heap(value: &Value) -> Result<vk::MemoryHeap, Error> {
    let heap = value.object()?;
    heap.allow_only(&["size", "flags"])?;
    Ok(vk::MemoryHeap { size: heap.required("size")?.u64()?, flags: flags(&heap, HEAP_FLAGS)? })
}

fn memory_type(value: &Value) -> Result<vk::MemoryType, Error> {
    let memory_type = value.object()?;
    memory_type.allow_only(&["heap", "flags"])?;
    Ok(vk::MemoryType {
        heap_index: memory_type.required("heap")?.u32()?,
        property_flags: flags(&memory_type, TYPE_FLAGS)?,
    })
}

fn flags<F: Copy + Default + BitOr<Output = F>>(
    owner: &Object,
    names: &[(&str, F)],
) -> Result<F, Error> {
    let listed = owner.required("flags")?.array()?;
    listed.iter().try_fold(F::default(), |flags, name| Ok(flags | name.one_of(names)?))
}
