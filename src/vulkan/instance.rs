//! The Vulkan instance that `Device::new` creates, optionally with the validation layer.

use std::ffi::CStr;

use ash::{ext, khr, vk};

use super::gpu::{driver_error, supports_extension};
use super::validation::ValidationLog;
use crate::error::{Result, ensure, error};

const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// An instance that the library created, and destroys on drop.
pub(crate) struct OwnedInstance {
    pub entry: ash::Entry,
    pub raw: ash::Instance,
    /// The version that the instance was created for: the loader's, but no later than 1.3.
    pub api_version: u32,
    pub has_debug_utils: bool,
    /// The messenger that fills `log`, or null if validation is off.
    messenger: vk::DebugUtilsMessengerEXT,
    /// The validation log. The layer holds a pointer to the log until the instance is destroyed.
    log: Option<ValidationLog>,
}

impl OwnedInstance {
    /// The remedy that an error suggests when there is no usable Vulkan loader or driver.
    pub const NO_DRIVER: &str =
        "install a Vulkan driver (on Debian: apt-get install libvulkan1 mesa-vulkan-drivers)";

    /// Creates an instance with `extensions`, and loads the Vulkan loader if there is no `entry`.
    /// With a `log`, the validation layer and its synchronization checks are turned on.
    ///
    /// # Safety
    /// `extensions` includes every extension that its members depend on.
    pub unsafe fn new(
        entry: Option<ash::Entry>,
        extensions: &[&CStr],
        log: Option<ValidationLog>,
    ) -> Result<Self> {
        // SAFETY: loading runs the Vulkan loader's initialisers, which any Vulkan program trusts.
        let entry = entry.map_or_else(|| unsafe { ash::Entry::load() }, Ok);
        let entry = entry.map_err(|cause| {
            error!(Unsupported, "no Vulkan loader ({cause}): {}", Self::NO_DRIVER)
        })?;
        // SAFETY: these three queries have no preconditions.
        let (version, available, layers) = unsafe {
            (
                entry.try_enumerate_instance_version(),
                entry.enumerate_instance_extension_properties(None),
                entry.enumerate_instance_layer_properties(),
            )
        };
        let listing = |code| driver_error("querying the Vulkan loader", code);
        let (version, available, layers) =
            (version.map_err(listing)?, available.map_err(listing)?, layers.map_err(listing)?);
        let api_version = version.unwrap_or(vk::API_VERSION_1_0).min(vk::API_VERSION_1_3);
        ensure!(
            api_version >= vk::API_VERSION_1_1,
            Unsupported,
            "the Vulkan loader is too old: {}",
            Self::NO_DRIVER
        );
        ensure!(
            log.is_none()
                || layers.iter().any(|layer| layer.layer_name_as_c_str() == Ok(VALIDATION_LAYER)),
            Unsupported,
            "the Khronos validation layer is missing (on Debian: apt-get install vulkan-validationlayers)"
        );
        if let Some(missing) = extensions.iter().find(|name| !supports_extension(&available, name))
        {
            return Err(error!(Unsupported, "the instance extension {missing:?} is not available"));
        }

        let mut names = extensions.to_vec();
        let mut flags = vk::InstanceCreateFlags::empty();
        let has_debug_utils =
            log.is_some() || supports_extension(&available, ext::debug_utils::NAME);
        names.extend(has_debug_utils.then_some(ext::debug_utils::NAME));
        names.extend(log.is_some().then_some(ext::validation_features::NAME));
        // Without this extension, the loader hides portability drivers such as MoltenVK.
        if supports_extension(&available, khr::portability_enumeration::NAME) {
            names.push(khr::portability_enumeration::NAME);
            flags |= vk::InstanceCreateFlags::ENUMERATE_PORTABILITY_KHR;
        }
        names.sort_unstable();
        names.dedup();
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();

        let application =
            vk::ApplicationInfo::default().engine_name(c"vkstage").api_version(api_version);
        let mut info = vk::InstanceCreateInfo::default()
            .flags(flags)
            .application_info(&application)
            .enabled_extension_names(&names);
        let (layers, checks) = (
            [VALIDATION_LAYER.as_ptr()],
            [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION],
        );
        let mut features =
            vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let mut listener = log.as_ref().map(ValidationLog::messenger_info);
        if let Some(listener) = &mut listener {
            info = info.enabled_layer_names(&layers).push_next(&mut features).push_next(listener);
        }
        // SAFETY: `info` points at locals that outlive the call, and at the log, which is kept.
        let raw = unsafe { entry.create_instance(&info, None) }.map_err(|code| match code {
            vk::Result::ERROR_INCOMPATIBLE_DRIVER => {
                error!(Unsupported, "no Vulkan driver: {}", Self::NO_DRIVER)
            }
            _ => driver_error("vkCreateInstance", code),
        })?;

        let messenger = vk::DebugUtilsMessengerEXT::null();
        let mut instance = Self { entry, raw, api_version, has_debug_utils, messenger, log };
        if let Some(log) = &instance.log {
            // SAFETY: the extension is enabled, and the log outlives the messenger.
            let created = unsafe {
                instance.debug_utils().create_debug_utils_messenger(&log.messenger_info(), None)
            };
            instance.messenger =
                created.map_err(|code| driver_error("vkCreateDebugUtilsMessengerEXT", code))?;
        }
        Ok(instance)
    }

    fn debug_utils(&self) -> ext::debug_utils::Instance {
        ext::debug_utils::Instance::new(&self.entry, &self.raw)
    }
}

impl Drop for OwnedInstance {
    fn drop(&mut self) {
        // SAFETY: the messenger and the instance are ours, and the device that was created from the
        // instance is already destroyed.
        unsafe {
            if self.messenger != vk::DebugUtilsMessengerEXT::null() {
                self.debug_utils().destroy_debug_utils_messenger(self.messenger, None);
            }
            self.raw.destroy_instance(None);
        }
    }
}
