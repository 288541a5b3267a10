//! Asks a driver for its device's [`GpuLayout`].

use ash::vk;

use super::{GpuLayout, layout::MAX_NAME_BYTES, queue_families};
use crate::Device;

impl GpuLayout {
    /// The layout of an open device, so that another machine can emulate it.
    pub fn from_device(device: &Device) -> Self {
        let (raw, info) = (device.raw(), device.info());
        let mut allocation = vk::PhysicalDeviceMaintenance3Properties::default();
        let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut allocation);
        // SAFETY: a device's handles are live, and its version has this call and this structure.
        let families = unsafe {
            raw.instance.get_physical_device_properties2(raw.physical_device, &mut properties);
            raw.instance.get_physical_device_queue_family_properties(raw.physical_device)
        };
        let limits = properties.properties.limits;

        let mut device_name = info.name.clone();
        while device_name.len() > MAX_NAME_BYTES {
            device_name.pop();
        }
        let mut layout = Self {
            device_name,
            device_type: info.device_type,
            non_coherent_atom_size: limits.non_coherent_atom_size,
            max_memory_allocation_count: limits.max_memory_allocation_count,
            max_memory_allocation_size: allocation.max_memory_allocation_size,
            min_memory_map_alignment: limits.min_memory_map_alignment as u64,
            buffer_image_granularity: limits.buffer_image_granularity,
            min_uniform_buffer_offset_alignment: Some(limits.min_uniform_buffer_offset_alignment),
            min_storage_buffer_offset_alignment: Some(limits.min_storage_buffer_offset_alignment),
            heaps: info.memory.memory_heaps_as_slice().to_vec(),
            types: info.memory.memory_types_as_slice().to_vec(),
            optimal_image_types: Vec::new(),
            queue_families: families.iter().filter_map(queue_families::emulated_subset).collect(),
            source: String::new(),
            missing_heap: None,
        };
        // Lazily allocated types are only for transient attachments, so an ordinary texture does
        // not show whether they accept images.
        let ordinary = layout.type_bits_without(vk::MemoryPropertyFlags::LAZILY_ALLOCATED);
        let refused = texture_type_bits(&raw.device).map_or(0, |bits| ordinary & !bits);
        if refused != 0 {
            let types = 0..layout.types.len() as u32;
            layout.optimal_image_types = types.filter(|index| refused >> index & 1 == 0).collect();
        }
        layout
    }
}

/// The `memoryTypeBits` of an ordinary texture, if one can be created.
pub(super) fn texture_type_bits(device: &ash::Device) -> Option<u32> {
    let info = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D { width: 256, height: 256, depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST);
    // SAFETY: every driver supports such an image, and it is destroyed after its only use.
    unsafe {
        let image = device.create_image(&info, None).ok()?;
        let bits = device.get_image_memory_requirements(image).memory_type_bits;
        device.destroy_image(image, None);
        Some(bits)
    }
}
