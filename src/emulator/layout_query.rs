//! Asks a driver for its device's [`GpuLayout`].

use ash::vk;

use super::{GpuLayout, layout::MAX_NAME_BYTES};
use crate::Device;

impl GpuLayout {
    /// The layout of an open device, so that another machine can emulate it.
    pub fn from_device(device: &Device) -> Self {
        let (raw, info) = (device.raw(), device.info());
        let mut allocation = vk::PhysicalDeviceMaintenance3Properties::default();
        let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut allocation);
        // SAFETY: a device's handles are live, and its version has this call and this structure.
        unsafe {
            raw.instance.get_physical_device_properties2(raw.physical_device, &mut properties);
        }
        let limits = properties.properties.limits;

        let mut device_name = info.name.clone();
        while device_name.len() > MAX_NAME_BYTES {
            device_name.pop();
        }
        Self {
            device_name,
            device_type: info.device_type,
            non_coherent_atom_size: limits.non_coherent_atom_size,
            max_memory_allocation_count: limits.max_memory_allocation_count,
            max_memory_allocation_size: allocation.max_memory_allocation_size,
            min_memory_map_alignment: limits.min_memory_map_alignment as u64,
            buffer_image_granularity: limits.buffer_image_granularity,
            heaps: info.memory.memory_heaps_as_slice().to_vec(),
            types: info.memory.memory_types_as_slice().to_vec(),
            source: String::new(),
            missing_heap: None,
        }
    }
}
