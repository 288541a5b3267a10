//! A Vulkan device that the library did not make.

use ash::vk;
use vkstage::*;

use crate::common::Rig;

/// It is made on a rig's instance, and so is under the same validation and the same emulator.
pub struct Host<'a> {
    pub raw: RawDevice,
    _rig: &'a Rig,
}

impl<'a> Host<'a> {
    /// Enables just what the library says that it needs.
    pub fn new(rig: &'a Rig, options: &Options) -> Self {
        let RawDevice { instance, physical_device, queue_family, .. } = rig.device.raw().clone();
        let mut needs = Device::requirements(options);
        let queues = [vk::DeviceQueueCreateInfo::default()
            .queue_family_index(queue_family)
            .queue_priorities(&[1.0])];
        let extensions: Vec<_> = needs.device_extensions.iter().map(|name| name.as_ptr()).collect();
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .push_next(&mut needs.features);
        // SAFETY: the handles are the rig's, which outlives this.
        let (queue, device) = unsafe {
            let device = instance.create_device(physical_device, &info, None).unwrap();
            (device.get_device_queue(queue_family, 0), device)
        };
        Self {
            raw: RawDevice::new(instance, physical_device, device, queue, queue_family),
            _rig: rig,
        }
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        // After a failed assertion, objects may have been left alive on purpose.
        if !std::thread::panicking() {
            // SAFETY: what was made from the device is declared after this, and so is gone.
            unsafe { self.raw.device.destroy_device(None) };
        }
    }
}
