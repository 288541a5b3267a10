//! The settings of `Device::new`.

use std::ffi::CStr;
use std::fmt;

use ash::vk;

use crate::types::Options;
use crate::vulkan::ValidationLog;

/// Which device [`Device::new`](crate::Device::new) opens, when several would do. Among equals, it
/// opens the first that the Vulkan loader lists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PowerPreference {
    /// A discrete GPU, then an integrated one, then any other, and a software driver last.
    #[default]
    HighPerformance,
    /// An integrated GPU, then a discrete one, then any other, and a software driver last.
    LowPower,
    /// The first device that the Vulkan loader lists, whatever its kind. That order is how the
    /// system's and the user's settings choose a GPU.
    LoaderOrder,
}

impl PowerPreference {
    /// The rank of a kind of device under this preference. Lower is better.
    pub(super) fn rank(self, kind: vk::PhysicalDeviceType) -> u8 {
        use vk::PhysicalDeviceType as Kind;
        match (self, kind) {
            (Self::LoaderOrder, _)
            | (Self::HighPerformance, Kind::DISCRETE_GPU)
            | (Self::LowPower, Kind::INTEGRATED_GPU) => 0,
            (_, Kind::DISCRETE_GPU | Kind::INTEGRATED_GPU) => 1,
            (_, Kind::CPU) => 3,
            _ => 2,
        }
    }
}

/// How [`Device::new`](crate::Device::new) picks and opens a device.
#[derive(Clone, Default)]
#[non_exhaustive]
#[must_use]
pub struct DeviceDescriptor<'a> {
    /// The device's index, if below 16, or part of its name in any letter case.
    ///
    /// If this is not set, the environment variable `VKSTAGE_DEVICE` is read in the same way. With
    /// neither, any device may be picked.
    pub device: Option<&'a str>,
    /// Decides among the devices that match, and have all that is asked for.
    pub power_preference: PowerPreference,
    /// Limits and policies.
    pub options: Options,
    /// Where Vulkan's functions come from, such as an emulator. By default, the system's Vulkan
    /// loader.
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
        power_preference: PowerPreference,
        options: Options,
        entry: some ash::Entry,
        validation: some ValidationLog,
    }

    /// Enables more instance and device extensions. A device that lacks one is passed over.
    ///
    /// # Safety
    /// Vulkan must allow the extensions together, and they must include every extension that they
    /// depend on.
    pub unsafe fn extensions(mut self, instance: &'a [&'a CStr], device: &'a [&'a CStr]) -> Self {
        (self.instance_extensions, self.device_extensions) = (instance, device);
        self
    }

    /// Enables more features, along with every structure chained to `features`. A device that
    /// lacks one is passed over.
    ///
    /// The library adds its own [requirements](crate::Device::requirements), unless the chain has a
    /// structure for them. That structure must then have the required features on. On a portability
    /// driver, the library also enables every feature of `VK_KHR_portability_subset` that the
    /// device has, unless the chain chooses among them.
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
            .field("power_preference", &self.power_preference)
            .field("options", &self.options)
            .field("instance_extensions", &self.instance_extensions)
            .field("device_extensions", &self.device_extensions)
            .finish_non_exhaustive()
    }
}
