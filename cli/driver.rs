//! Identifies the driver that a device runs on. Under the emulator, this is still the real driver.

use std::ffi::CStr;
use std::fmt::{self, Display, Formatter};

use vkstage::Device;
use vkstage::ash::vk;

pub struct Driver {
    pub name: String,
    /// Vulkan's `driverInfo`, which usually gives the driver's release.
    pub info: String,
    /// Vulkan's `driverVersion`, which each vendor packs in its own way.
    pub version: u32,
    pub vulkan: String,
    pub software: bool,
}

impl Driver {
    #[allow(unsafe_code, reason = "the library leaves such queries to ash")]
    pub fn of(device: &Device) -> Self {
        let raw = device.raw();
        let mut driver = vk::PhysicalDeviceDriverProperties::default();
        let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut driver);
        // SAFETY: the handles are live, `Device::new` opens only Vulkan 1.1 and later, and a driver
        // skips a structure that it does not know.
        unsafe {
            raw.instance.get_physical_device_properties2(raw.physical_device, &mut properties);
        }
        let vk::PhysicalDeviceProperties { api_version, driver_version, device_type, .. } =
            properties.properties;
        let text = |text: Option<&CStr>| text.unwrap_or_default().to_string_lossy().into_owned();
        let parts = [vk::api_version_major, vk::api_version_minor, vk::api_version_patch];
        Self {
            name: text(driver.driver_name_as_c_str().ok()),
            // Some drivers put line breaks in it.
            info: text(driver.driver_info_as_c_str().ok()).trim().replace('\n', "; "),
            version: driver_version,
            vulkan: parts.map(|part| part(api_version).to_string()).join("."),
            // The emulator changes the device's type, and leaves the driver's ID.
            software: device_type == vk::PhysicalDeviceType::CPU
                || [vk::DriverId::MESA_LLVMPIPE, vk::DriverId::GOOGLE_SWIFTSHADER]
                    .contains(&driver.driver_id),
        }
    }
}

impl Display for Driver {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { name, info, version, vulkan, .. } = self;
        let title = format!("{name} {info}");
        write!(f, "{}, version {version:#x}, Vulkan {vulkan}", title.trim())
    }
}
