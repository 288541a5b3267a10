//! What `Device::new` is asked for.

use std::ffi::CStr;
use std::fmt;

use ash::vk;

use crate::options::Options;
use crate::vulkan::ValidationLog;

/// How [`Device::new`](crate::Device::new) picks and opens a device.
#[derive(Clone, Default)]
#[non_exhaustive]
#[must_use]
pub struct DeviceDescriptor<'a> {
    /// The device's index, or part of its name in any letter case.
    ///
    /// If this is not set, the environment variable `VKSTAGE_DEVICE` is read in the same way. With
    /// neither, a discrete GPU is preferred to an integrated one, and both to a software driver.
    pub device: Option<&'a str>,
    /// Limits and policies.
    pub options: Options,
    /// Where Vulkan's functions come from, such as an emulator. By default, the system's loader.
    pub entry: Option<ash::Entry>,
    /// Turns the Khronos validation layer on, and collects its messages.
    pub validation: Option<ValidationLog>,
    pub(super) instance_extensions: &'a [&'a CStr],
    pub(super) device_extensions: &'a [&'a CStr],
    pub(super) features: Option<&'a vk::PhysicalDeviceFeatures2<'a>>,
}

impl<'a> DeviceDescriptor<'a> {
    setters! {
        device: some &'a str,
        options: Options,
        entry: some ash::Entry,
        validation: some ValidationLog,
    }

    /// Enables more instance and device extensions. One that is missing is an unsupported error.
    ///
    /// # Safety
    /// Vulkan must allow them together, and they must include every extension that they depend on.
    pub unsafe fn extensions(mut self, instance: &'a [&'a CStr], device: &'a [&'a CStr]) -> Self {
        (self.instance_extensions, self.device_extensions) = (instance, device);
        self
    }

    /// Enables more features, along with every structure chained to `features`.
    ///
    /// The library adds its own [requirements](crate::Device::requirements), unless the chain has a
    /// structure for them. That one must then have them on.
    ///
    /// # Safety
    /// The chain must be valid as the `pNext` of a `VkDeviceCreateInfo` with these extensions.
    pub unsafe fn features(mut self, features: &'a vk::PhysicalDeviceFeatures2<'a>) -> Self {
        self.features = Some(features);
        self
    }
}

impl fmt::Debug for DeviceDescriptor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceDescriptor")
            .field("device", &self.device)
            .field("options", &self.options)
            .field("instance_extensions", &self.instance_extensions)
            .field("device_extensions", &self.device_extensions)
            .finish_non_exhaustive()
    }
}
