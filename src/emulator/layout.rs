//! The description of a GPU's memory, and the rules that make one sensible.

use std::{fmt, path::Path};

use ash::vk::{self, MemoryPropertyFlags as Flags};

use super::{layout_file, queue_families, text};

const BUILTIN_FILES: [&str; 6] = [
    include_str!("../../gpus/nvidia.json"),
    include_str!("../../gpus/amd-rebar.json"),
    include_str!("../../gpus/amd-apu.json"),
    include_str!("../../gpus/intel.json"),
    include_str!("../../gpus/apple.json"),
    include_str!("../../gpus/mali.json"),
];

/// The longest device name in a layout. It leaves room for the real device's name in Vulkan's 256
/// bytes.
pub(super) const MAX_NAME_BYTES: usize = 128;

pub(super) const UNIFORM_ALIGNMENT: &str = "minUniformBufferOffsetAlignment";
pub(super) const STORAGE_ALIGNMENT: &str = "minStorageBufferOffsetAlignment";

/// A GPU's heaps, memory types, memory limits and queues. `gpus/README.md` describes the file format.
///
/// ```
/// # use vkstage::emulator::GpuLayout;
/// let reduced = GpuLayout::builtin("nvidia")?
///     .heap_size(0, 64 << 20)
///     .without_types(ash::vk::MemoryPropertyFlags::HOST_CACHED);
/// # Ok::<(), vkstage::emulator::LayoutError>(())
/// ```
///
/// Changes are checked by [`Emulator::new`](super::Emulator::new).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GpuLayout {
    /// The GPU's name.
    pub device_name: String,
    /// Discrete, integrated and so on.
    pub device_type: vk::PhysicalDeviceType,
    /// The unit in which non-coherent memory is flushed and invalidated.
    pub non_coherent_atom_size: u64,
    /// How many allocations a device may have at once.
    pub max_memory_allocation_count: u32,
    /// The size of the largest allocation.
    pub max_memory_allocation_size: u64,
    /// The alignment of a mapped allocation's first byte.
    pub min_memory_map_alignment: u64,
    /// The distance to keep between buffers and optimally tiled images in one allocation.
    pub buffer_image_granularity: u64,
    /// The alignment of a uniform buffer's offset. The real driver's holds if it is larger.
    pub min_uniform_buffer_offset_alignment: Option<u64>,
    /// The alignment of a storage buffer's offset. The real driver's holds if it is larger.
    pub min_storage_buffer_offset_alignment: Option<u64>,
    /// The memory heaps, in Vulkan's order.
    pub heaps: Vec<vk::MemoryHeap>,
    /// The memory types, in Vulkan's order.
    pub types: Vec<vk::MemoryType>,
    /// The indices of the types that optimally tiled images may use. If it names none of
    /// [`types`](field@Self::types), they may use all.
    pub optimal_image_types: Vec<u32>,
    /// The queue families, in Vulkan's order. If there are none, the real driver's are used.
    /// `timestamp_valid_bits` is always the real driver's.
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// Where the figures come from. May be empty.
    pub source: String,
    /// A heap index that `heap_size` was given and that does not exist. `check` reports it.
    pub(super) missing_heap: Option<usize>,
}

macro_rules! setters {
    ($($field:ident: $type:ty,)*) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $field.into();
            self
        }
    )*};
}

impl GpuLayout {
    const NAMES: [&str; 6] = ["nvidia", "amd-rebar", "amd-apu", "intel", "apple", "mali"];

    /// The names that [`builtin`](Self::builtin) knows. Later releases may add to them.
    pub fn builtin_names() -> impl ExactSizeIterator<Item = &'static str> + Clone {
        Self::NAMES.into_iter()
    }

    /// One of the layouts that ship with the crate, by its name in any letter case.
    ///
    /// # Errors
    /// The name is not among [`builtin_names`](Self::builtin_names).
    pub fn builtin(name: &str) -> Result<Self, LayoutError> {
        match Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name)) {
            Some(index) => Self::from_json(BUILTIN_FILES[index]),
            None => Err(LayoutError(format!(
                "no built-in GPU is named \"{name}\"; there are {}",
                Self::NAMES.join(", ")
            ))),
        }
    }

    /// Reads a layout, or a report from vulkan.gpuinfo.org, from JSON text.
    ///
    /// # Errors
    /// The text is not a sensible layout. The error gives the line and the cause.
    pub fn from_json(json: &str) -> Result<Self, LayoutError> {
        text::decode(json.as_bytes())
            .and_then(|json| layout_file::parse(&json))
            .map_err(|error| LayoutError(error.to_string()))
    }

    /// Reads a layout, or a report from vulkan.gpuinfo.org, from a JSON file in UTF-8 or UTF-16.
    ///
    /// # Errors
    /// The file cannot be read or is not a sensible layout. The error gives file, line and cause.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, LayoutError> {
        let path = path.as_ref();
        text::read(path)
            .and_then(|json| layout_file::parse(&json))
            .map_err(|error| LayoutError(error.in_file(path)))
    }

    /// The built-in layout of that name if there is one, and otherwise the file at that path.
    ///
    /// # Errors
    /// There is neither, or [`from_file`](Self::from_file) fails.
    pub fn load(name_or_path: impl AsRef<Path>) -> Result<Self, LayoutError> {
        let path = name_or_path.as_ref();
        Self::builtin(&path.to_string_lossy()).or_else(|unknown| match path.try_exists() {
            Ok(false) => Err(LayoutError(format!("there is no such file, and {unknown}"))),
            _ => Self::from_file(path),
        })
    }

    setters! {
        device_name: &str,
        device_type: vk::PhysicalDeviceType,
        non_coherent_atom_size: u64,
        max_memory_allocation_count: u32,
        max_memory_allocation_size: u64,
        min_memory_map_alignment: u64,
        buffer_image_granularity: u64,
        min_uniform_buffer_offset_alignment: u64,
        min_storage_buffer_offset_alignment: u64,
        heaps: &[vk::MemoryHeap],
        optimal_image_types: &[u32],
        queue_families: &[vk::QueueFamilyProperties],
    }

    /// Sets [`types`](field@Self::types). Optimally tiled images may use a new type if they could
    /// use an old one with the same flags, or, if there was none, one that is as host-visible.
    #[must_use]
    pub fn types(mut self, types: &[vk::MemoryType]) -> Self {
        let takes_images = |new: &vk::MemoryType| {
            [Flags::from_raw(u32::MAX), Flags::HOST_VISIBLE].into_iter().find_map(|compared| {
                (0..)
                    .zip(&self.types)
                    .filter(|(_, old)| {
                        !(old.property_flags ^ new.property_flags).intersects(compared)
                    })
                    .map(|(index, _)| self.optimal_image_types.contains(&index))
                    .max()
            })
        };
        if !self.optimal_image_types.is_empty() {
            let kept = (0..).zip(types).filter(|(_, new)| takes_images(new) == Some(true));
            self.optimal_image_types = kept.map(|(index, _)| index).collect();
        }
        self.types = types.into();
        self
    }

    /// Sets the size of one heap.
    #[must_use]
    pub fn heap_size(mut self, heap: usize, size: u64) -> Self {
        match self.heaps.get_mut(heap) {
            Some(heap) => heap.size = size,
            None => self.missing_heap = Some(heap),
        }
        self
    }

    /// Removes every memory type that has any of `flags`. Later types move up.
    #[must_use]
    pub fn without_types(mut self, flags: vk::MemoryPropertyFlags) -> Self {
        let stays = |memory_type: &vk::MemoryType| !memory_type.property_flags.intersects(flags);
        let old_indices = (0..).zip(&self.types).filter(|(_, it)| stays(it)).map(|(old, _)| old);
        let moved =
            (0..).zip(old_indices).filter(|(_, old)| self.optimal_image_types.contains(old));
        self.optimal_image_types = moved.map(|(new, _)| new).collect();
        self.types.retain(stays);
        self
    }

    /// Finds the first thing that no Vulkan driver could report.
    pub(super) fn check(&self) -> Result<(), Flaw> {
        let flaw = |field, element, cause: String| Err(Flaw { field, element, cause });
        let no_heap =
            |heap| format!("there is no heap {heap}; the last is {}", self.heaps.len() - 1);

        let name = &self.device_name;
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains('\0') {
            return flaw(
                "deviceName",
                None,
                format!("must be 1 to {MAX_NAME_BYTES} bytes, with no NUL"),
            );
        }
        for (field, value) in [
            ("nonCoherentAtomSize", self.non_coherent_atom_size),
            ("minMemoryMapAlignment", self.min_memory_map_alignment),
            ("bufferImageGranularity", self.buffer_image_granularity),
            (UNIFORM_ALIGNMENT, self.min_uniform_buffer_offset_alignment.unwrap_or(1)),
            (STORAGE_ALIGNMENT, self.min_storage_buffer_offset_alignment.unwrap_or(1)),
        ] {
            if !value.is_power_of_two() || value > 1 << 30 {
                return flaw(field, None, format!("{value} is not a power of two from 1 to 2^30"));
            }
        }
        for (field, value) in [
            ("maxMemoryAllocationCount", self.max_memory_allocation_count.into()),
            ("maxMemoryAllocationSize", self.max_memory_allocation_size),
        ] {
            if value == 0 {
                return flaw(field, None, "must not be 0".into());
            }
        }
        for (field, count, max) in [
            ("heaps", self.heaps.len(), vk::MAX_MEMORY_HEAPS),
            ("types", self.types.len(), vk::MAX_MEMORY_TYPES),
        ] {
            if !(1..=max).contains(&count) {
                return flaw(
                    field,
                    None,
                    format!("there are {count}, and Vulkan allows 1 to {max}"),
                );
            }
        }
        if let Some(heap) = self.missing_heap {
            return flaw("heaps", None, no_heap(heap));
        }
        if let Some(index) = self.heaps.iter().position(|heap| heap.size == 0) {
            return flaw("heaps", Some(index), "the size must not be 0".into());
        }
        for (index, memory_type) in self.types.iter().enumerate() {
            let flags = memory_type.property_flags;
            let visible = flags.contains(Flags::HOST_VISIBLE);
            let cause = if memory_type.heap_index as usize >= self.heaps.len() {
                no_heap(memory_type.heap_index as usize)
            } else if !visible && flags.intersects(Flags::HOST_COHERENT | Flags::HOST_CACHED) {
                "HOST_COHERENT and HOST_CACHED need HOST_VISIBLE".into()
            } else if visible && flags.intersects(Flags::LAZILY_ALLOCATED | Flags::PROTECTED) {
                "LAZILY_ALLOCATED and PROTECTED memory cannot be HOST_VISIBLE".into()
            } else {
                continue;
            };
            return flaw("types", Some(index), cause);
        }
        for (index, family) in self.queue_families.iter().enumerate() {
            if let Some(cause) = queue_families::flaw(index, family) {
                return flaw("queueFamilies", Some(index), cause);
            }
        }
        Ok(())
    }

    /// The indices in `optimal_image_types` that name an existing type. Others can occur because
    /// `types` is public, and a program may have shortened it.
    pub(super) fn existing_image_types(&self) -> impl Iterator<Item = u32> {
        (0..self.types.len() as u32).filter(|index| self.optimal_image_types.contains(index))
    }

    /// The `memoryTypeBits` of the types that have none of `flags`.
    pub(super) fn type_bits_without(&self, flags: Flags) -> u32 {
        let types = self.types.iter().enumerate();
        types
            .filter(|(_, it)| !it.property_flags.intersects(flags))
            .map(|(index, _)| 1 << index)
            .sum()
    }
}

/// An invalid value in a layout, located by the field names of the file format.
pub(super) struct Flaw {
    pub field: &'static str,
    pub element: Option<usize>,
    cause: String,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.element {
            Some(index) => write!(f, "`{}[{index}]`: {}", self.field, self.cause),
            None => write!(f, "`{}`: {}", self.field, self.cause),
        }
    }
}

/// Why a [`GpuLayout`] could not be read or used, with the file and line where there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LayoutError(pub(super) String);

impl fmt::Display for LayoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for LayoutError {}
