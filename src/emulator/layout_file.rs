//! The JSON form of a [`GpuLayout`].

use ash::vk::{self, MemoryHeapFlags, MemoryPropertyFlags, PhysicalDeviceType, QueueFlags};

use super::{
    GpuLayout, gpuinfo,
    json::{self, Object, Value},
    layout::{STORAGE_ALIGNMENT, UNIFORM_ALIGNMENT},
    queue_families,
    text::FileError,
};

const FIELDS: &[&str] = &[
    "deviceName",
    "deviceType",
    "nonCoherentAtomSize",
    "maxMemoryAllocationCount",
    "maxMemoryAllocationSize",
    "minMemoryMapAlignment",
    "bufferImageGranularity",
    UNIFORM_ALIGNMENT,
    STORAGE_ALIGNMENT,
    "heaps",
    "types",
    "optimalImageTypes",
    "queueFamilies",
    "source",
];

const DEVICE_TYPES: &[(&str, PhysicalDeviceType)] = &[
    ("DISCRETE_GPU", PhysicalDeviceType::DISCRETE_GPU),
    ("INTEGRATED_GPU", PhysicalDeviceType::INTEGRATED_GPU),
    ("VIRTUAL_GPU", PhysicalDeviceType::VIRTUAL_GPU),
    ("CPU", PhysicalDeviceType::CPU),
    ("OTHER", PhysicalDeviceType::OTHER),
];

const HEAP_FLAGS: &[(&str, u32)] = &[
    ("DEVICE_LOCAL", MemoryHeapFlags::DEVICE_LOCAL.as_raw()),
    ("MULTI_INSTANCE", MemoryHeapFlags::MULTI_INSTANCE.as_raw()),
];

const TYPE_FLAGS: &[(&str, u32)] = &[
    ("DEVICE_LOCAL", MemoryPropertyFlags::DEVICE_LOCAL.as_raw()),
    ("HOST_VISIBLE", MemoryPropertyFlags::HOST_VISIBLE.as_raw()),
    ("HOST_COHERENT", MemoryPropertyFlags::HOST_COHERENT.as_raw()),
    ("HOST_CACHED", MemoryPropertyFlags::HOST_CACHED.as_raw()),
    ("LAZILY_ALLOCATED", MemoryPropertyFlags::LAZILY_ALLOCATED.as_raw()),
    ("PROTECTED", MemoryPropertyFlags::PROTECTED.as_raw()),
    ("DEVICE_COHERENT_AMD", MemoryPropertyFlags::DEVICE_COHERENT_AMD.as_raw()),
    ("DEVICE_UNCACHED_AMD", MemoryPropertyFlags::DEVICE_UNCACHED_AMD.as_raw()),
    ("RDMA_CAPABLE_NV", MemoryPropertyFlags::RDMA_CAPABLE_NV.as_raw()),
];

const QUEUE_FLAGS: &[(&str, u32)] = &[
    ("GRAPHICS", QueueFlags::GRAPHICS.as_raw()),
    ("COMPUTE", QueueFlags::COMPUTE.as_raw()),
    ("TRANSFER", QueueFlags::TRANSFER.as_raw()),
];

pub const GRANULARITY: &str = "minImageTransferGranularity";

/// Kinds of file that are easily mistaken for a layout: a field that identifies each, and its
/// description for the error message.
const LOOKALIKES: [(&str, &str); 3] = [
    ("capabilities", "a Vulkan profile, as `vulkaninfo --json` writes, which has no memory heaps"),
    (
        "VkPhysicalDeviceProperties",
        "the output of an old `vulkaninfo --json`, which is not a layout",
    ),
    ("gpus", "the output of `vkstage --json`, which has no memory limits"),
];

/// Reads a layout file, or a report from vulkan.gpuinfo.org.
pub fn parse(text: &str) -> Result<GpuLayout, FileError> {
    let root = match root(text) {
        Ok(root) => root,
        Err(error) => return report_with_bare_line_breaks(text).unwrap_or(Err(error)),
    };
    if let Some((_, what)) = LOOKALIKES.iter().find(|(field, _)| root.optional(field).is_some()) {
        return Err(FileError::new(format!(
            "this is {what}; run `vkstage info --save FILE.json` on the machine with that GPU, or \
             download its full report from vulkan.gpuinfo.org"
        )));
    }
    if gpuinfo::is_report(&root) { gpuinfo::parse(&root) } else { layout(&root) }
}

fn root(text: &str) -> Result<Object<'_>, FileError> {
    match json::values(text)?[..] {
        [] => Err(FileError::at(1, "expected a layout, found nothing")),
        [root] => root.object(),
        [_, extra, ..] => Err(extra.expected("nothing after the layout")),
    }
}

/// Tries `text` as a gpuinfo report whose strings contain raw line breaks. JSON forbids those, but
/// the database serves some reports with them.
fn report_with_bare_line_breaks(text: &str) -> Option<Result<GpuLayout, FileError>> {
    let one_line = text.replace(['\n', '\t'], " ");
    let root = root(&one_line).ok().filter(gpuinfo::is_report)?;
    Some(gpuinfo::parse(&root).map_err(|error| FileError::new(error.cause)))
}

fn layout(root: &Object) -> Result<GpuLayout, FileError> {
    root.allow_only(FIELDS)?;
    let alignment = |field| root.optional(field).map(|it| it.u64()).transpose();
    let mut layout = GpuLayout {
        device_name: root.required("deviceName")?.string()?,
        device_type: root.required("deviceType")?.one_of(DEVICE_TYPES)?,
        non_coherent_atom_size: root.required("nonCoherentAtomSize")?.u64()?,
        max_memory_allocation_count: root.required("maxMemoryAllocationCount")?.u32()?,
        max_memory_allocation_size: root.required("maxMemoryAllocationSize")?.u64()?,
        min_memory_map_alignment: root.required("minMemoryMapAlignment")?.u64()?,
        buffer_image_granularity: root.required("bufferImageGranularity")?.u64()?,
        min_uniform_buffer_offset_alignment: alignment(UNIFORM_ALIGNMENT)?,
        min_storage_buffer_offset_alignment: alignment(STORAGE_ALIGNMENT)?,
        heaps: root.required("heaps")?.array()?.iter().map(heap).collect::<Result<_, _>>()?,
        types: root
            .required("types")?
            .array()?
            .iter()
            .map(memory_type)
            .collect::<Result<_, _>>()?,
        optimal_image_types: Vec::new(),
        queue_families: optional_list(root, "queueFamilies", queue_family)?,
        source: root.optional("source").map_or(Ok(String::new()), |source| source.string())?,
        missing_heap: None,
    };
    layout = checked(layout, |field| root.required(field))?;
    let last = layout.types.len() as u32 - 1;
    layout.optimal_image_types =
        optional_list(root, "optimalImageTypes", |it| match it.u32()? {
            index if index <= last => Ok(index),
            index => Err(it.error(format!("there is no type {index}; the last is {last}"))),
        })?;
    Ok(layout)
}

fn optional_list<T>(
    owner: &Object,
    field: &'static str,
    read: impl Fn(&Value) -> Result<T, FileError>,
) -> Result<Vec<T>, FileError> {
    let Some(list) = owner.optional(field) else {
        return Ok(Vec::new());
    };
    match &list.array()?[..] {
        [] => Err(list.error("must not be empty; leave the field out instead")),
        elements => elements.iter().map(read).collect(),
    }
}

/// Checks a layout that was read from a file. `find` returns the JSON value of a field, so that an
/// error can give its line.
pub fn checked<'a>(
    layout: GpuLayout,
    find: impl FnOnce(&'static str) -> Result<Value<'a>, FileError>,
) -> Result<GpuLayout, FileError> {
    let Err(flaw) = layout.check() else {
        return Ok(layout);
    };
    let field = find(flaw.field)?;
    let line = match flaw.element {
        Some(index) => field.array()?[index].line,
        None => field.line,
    };
    Err(FileError::at(line, flaw))
}

fn heap(value: &Value) -> Result<vk::MemoryHeap, FileError> {
    let heap = value.object()?;
    heap.allow_only(&["size", "flags"])?;
    Ok(vk::MemoryHeap {
        size: heap.required("size")?.u64()?,
        flags: MemoryHeapFlags::from_raw(flags(&heap, HEAP_FLAGS)?),
    })
}

fn memory_type(value: &Value) -> Result<vk::MemoryType, FileError> {
    let memory_type = value.object()?;
    memory_type.allow_only(&["heap", "flags"])?;
    Ok(vk::MemoryType {
        heap_index: memory_type.required("heap")?.u32()?,
        property_flags: MemoryPropertyFlags::from_raw(flags(&memory_type, TYPE_FLAGS)?),
    })
}

fn queue_family(value: &Value) -> Result<vk::QueueFamilyProperties, FileError> {
    let family = value.object()?;
    family.allow_only(&["flags", "count", GRANULARITY])?;
    let granularity =
        family.optional(GRANULARITY).map_or(Ok([1; 3]), |it| match it.array()?[..] {
            [width, height, depth] => Ok([width.u32()?, height.u32()?, depth.u32()?]),
            _ => Err(it.expected("a width, a height and a depth")),
        })?;
    let count = family.required("count")?.u32()?;
    Ok(queue_families::family(flags(&family, QUEUE_FLAGS)?, count, granularity))
}

/// Reads a list of flag names. Bits that have no name here may be given as a number.
fn flags(owner: &Object, names: &[(&str, u32)]) -> Result<u32, FileError> {
    let unnamed = |flag: &Value| flag.u32().ok().filter(|&bits| bits & all_bits(names) == 0);
    let listed = owner.required("flags")?.array()?;
    listed.iter().try_fold(0, |flags, flag| {
        Ok(flags | unnamed(flag).map_or_else(|| flag.one_of(names), Ok)?)
    })
}

fn all_bits(names: &[(&str, u32)]) -> u32 {
    names.iter().fold(0, |all, (_, bit)| all | bit)
}

impl GpuLayout {
    /// The text of a layout file, which [`from_json`](Self::from_json) reads back.
    pub fn to_json(&self) -> String {
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let list = |lines: Vec<String>| format!("[\n    {}\n  ]", lines.join(",\n    "));
        let heap = |heap: &vk::MemoryHeap| {
            let flags = flag_list(heap.flags.as_raw(), HEAP_FLAGS);
            format!(r#"{{"size": {}, "flags": [{flags}]}}"#, heap.size)
        };
        let memory_type = |memory_type: &vk::MemoryType| {
            let flags = flag_list(memory_type.property_flags.as_raw(), TYPE_FLAGS);
            format!(r#"{{"heap": {}, "flags": [{flags}]}}"#, memory_type.heap_index)
        };
        let family = |family: &vk::QueueFamilyProperties| {
            let flags = flag_list(family.queue_flags.as_raw(), QUEUE_FLAGS);
            let granularity = match queue_families::sides(family.min_image_transfer_granularity) {
                [1, 1, 1] => String::new(),
                sides => format!(r#", "{GRANULARITY}": {sides:?}"#),
            };
            format!(r#"{{"flags": [{flags}], "count": {}{granularity}}}"#, family.queue_count)
        };
        let families: Vec<_> = self.queue_families.iter().map(family).collect();
        let image_types: Vec<_> = self.existing_image_types().collect();
        // A field with no text is left out.
        let optional = |text: Option<String>| text.unwrap_or_default();
        let alignment = |bytes: Option<u64>| optional(bytes.map(|it| it.to_string()));
        let device_type = DEVICE_TYPES.iter().find(|(_, known)| *known == self.device_type);
        let fields = [
            ("deviceName", quoted(&self.device_name)),
            ("deviceType", quoted(device_type.map_or("OTHER", |(name, _)| name))),
            ("nonCoherentAtomSize", self.non_coherent_atom_size.to_string()),
            ("maxMemoryAllocationCount", self.max_memory_allocation_count.to_string()),
            ("maxMemoryAllocationSize", self.max_memory_allocation_size.to_string()),
            ("minMemoryMapAlignment", self.min_memory_map_alignment.to_string()),
            ("bufferImageGranularity", self.buffer_image_granularity.to_string()),
            (UNIFORM_ALIGNMENT, alignment(self.min_uniform_buffer_offset_alignment)),
            (STORAGE_ALIGNMENT, alignment(self.min_storage_buffer_offset_alignment)),
            ("heaps", list(self.heaps.iter().map(heap).collect())),
            ("types", list(self.types.iter().map(memory_type).collect())),
            (
                "optimalImageTypes",
                optional((!image_types.is_empty()).then(|| format!("{image_types:?}"))),
            ),
            ("queueFamilies", optional((!families.is_empty()).then(|| list(families)))),
            ("source", quoted(&self.source)),
        ];
        let given = fields.iter().filter(|(_, value)| !value.is_empty());
        let lines: Vec<_> = given.map(|(name, value)| format!("  \"{name}\": {value}")).collect();
        format!("{{\n{}\n}}\n", lines.join(",\n"))
    }
}

fn flag_list(flags: u32, names: &[(&str, u32)]) -> String {
    let named = names.iter().filter(|(_, bit)| flags & bit != 0);
    let unnamed = Some(flags & !all_bits(names)).filter(|&bits| bits != 0);
    let items = named.map(|(name, _)| format!("\"{name}\""));
    items.chain(unnamed.map(|bits| bits.to_string())).collect::<Vec<_>>().join(", ")
}
