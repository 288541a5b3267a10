//! A Vulkan device that the library did not make.

use ash::vk;
use vkstage::*;

use crate::common::{Rig, leave_out_of_system_pass};

/// A `VkDevice` that an engine might have created. It is made on a rig's instance, and so is under
/// the same validation and the same emulator.
pub struct EngineDevice<'a> {
    pub raw: RawDevice,
    _rig: &'a Rig,
}

impl<'a> EngineDevice<'a> {
    /// Enables just what the library says that it needs.
    pub fn new(rig: &'a Rig, options: &Options) -> Self {
        // SAFETY: it asks for nothing.
        let engine_device =
            unsafe { Self::with(rig, Device::requirements(options), Default::default()) };
        if options.buffer_device_address
            && engine_device.as_ref().is_err_and(|it| it.kind() == ErrorKind::Unsupported)
        {
            leave_out_of_system_pass("bufferDeviceAddress");
        }
        engine_device.unwrap()
    }

    /// # Safety
    /// `info` is valid once it has a queue, but the device may lack what it asks for.
    pub unsafe fn with(
        rig: &'a Rig,
        needs: Requirements,
        info: vk::DeviceCreateInfo<'_>,
    ) -> Result<Self> {
        let RawDevice { instance, physical_device, queue_family, .. } = rig.device.raw().clone();
        let queues = [vk::DeviceQueueCreateInfo::default()
            .queue_family_index(queue_family)
            .queue_priorities(&[1.0])];
        let info = info.queue_create_infos(&queues);
        // SAFETY: the handles are the rig's, which outlives this, and the contract covers `info`.
        let (queue, device) = unsafe {
            let device = needs.create_device(&instance, physical_device, &info, None)?;
            (device.get_device_queue(queue_family, 0), device)
        };
        Ok(Self {
            raw: RawDevice::new(instance, physical_device, device, queue, queue_family),
            _rig: rig,
        })
    }
}

impl Drop for EngineDevice<'_> {
    fn drop(&mut self) {
        // After a failed assertion, objects may have been left alive on purpose.
        if !std::thread::panicking() {
            // SAFETY: what was made from the device is declared after this, and so is gone.
            unsafe { self.raw.device.destroy_device(None) };
        }
    }
}
