//! Devices with extensions that only a current driver has.

use std::ffi::CStr;

use ash::vk;
use vkstage::*;

use crate::common::*;

/// The driver, and then a discrete and a unified layout over it, each with device addresses and with
/// these extensions and features.
///
/// An older driver must refuse them, and then there are no rigs. That fails the test on the driver
/// that `scripts/test` calls modern.
///
/// # Safety
/// As for [`DeviceDescriptor::extensions`] and [`DeviceDescriptor::features`].
pub unsafe fn rigs_with(names: &[&CStr], features: &vk::PhysicalDeviceFeatures2<'_>) -> Vec<Rig> {
    let plain = DeviceDescriptor::default().options(Options::default().buffer_device_address(true));
    // SAFETY: by the contract.
    let descriptor = unsafe { plain.extensions(&[], names).features(features) };
    if let Err(error) = Device::new(&descriptor) {
        let is_modern = std::env::var("VKSTAGE_TEST_DRIVER").is_ok_and(|it| it == "modern");
        assert!(!is_modern && error.kind() == ErrorKind::Unsupported, "{error}");
        leave_out_of_system_pass(names[0].to_string_lossy());
        return Vec::new();
    }
    let layouts = ["nvidia", "mali"].into_iter().filter(|_| !is_system_pass());
    let emulators = [None].into_iter().chain(layouts.map(|gpu| Some(emulate(layout(gpu)))));
    emulators.map(|emulator| Rig::open(emulator, descriptor.clone())).collect()
}

/// One structure of the physical device's properties.
pub fn properties<T: Default + vk::ExtendsPhysicalDeviceProperties2>(device: &Device) -> T {
    let (raw, mut properties) = (device.raw(), T::default());
    let mut query = vk::PhysicalDeviceProperties2::default().push_next(&mut properties);
    // SAFETY: the handles belong together, and a driver skips a structure that it does not know.
    unsafe { raw.instance.get_physical_device_properties2(raw.physical_device, &mut query) };
    properties
}
