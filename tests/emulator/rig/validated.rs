//! An instance whose validation messages fail the test.

use std::{ffi::c_void, sync::Mutex, thread};

use ash::{prelude::VkResult, vk};

type Messages = Mutex<Vec<String>>;

/// # Safety
/// As for a debug messenger's callback, with `messages` pointing to a live `Messages`.
unsafe extern "system" fn collect(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT,
    messages: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the caller's promise.
    let (data, messages) = unsafe { (&*data, &*messages.cast::<Messages>()) };
    // SAFETY: the layer's strings are valid for this call.
    let parts = unsafe { [data.message_id_name_as_c_str(), data.message_as_c_str()] };
    messages
        .lock()
        .unwrap()
        .push(parts.map(|part| part.unwrap_or_default().to_string_lossy()).join(": "));
    vk::FALSE
}

/// An instance under the validation layer, with its synchronization checks on.
pub struct ValidatedInstance {
    pub instance: ash::Instance,
    pub messages: Box<Messages>,
    debug: ash::ext::debug_utils::Instance,
    messenger: vk::DebugUtilsMessengerEXT,
}

impl ValidatedInstance {
    pub fn new(entry: &ash::Entry, extra: &[&std::ffi::CStr]) -> VkResult<Self> {
        use vk::{
            DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Kind,
        };
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
        let layers = [c"VK_LAYER_KHRONOS_validation".as_ptr()];
        let extensions = [ash::ext::debug_utils::NAME, ash::ext::validation_features::NAME];
        let extensions: Vec<_> = extensions.iter().chain(extra).map(|name| name.as_ptr()).collect();
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features =
            vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_layer_names(&layers)
            .enabled_extension_names(&extensions)
            .push_next(&mut features);
        let messages = Box::<Messages>::default();
        let listener = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Kind::VALIDATION | Kind::PERFORMANCE)
            .pfn_user_callback(Some(collect))
            .user_data((&raw const *messages).cast_mut().cast());
        // SAFETY: the structures are valid, and `messages` outlives the messenger.
        unsafe {
            let instance = entry.create_instance(&info, None).inspect_err(|&error| {
                let missing = vk::Result::ERROR_LAYER_NOT_PRESENT;
                assert_ne!(
                    error, missing,
                    "install the validation layer (vulkan-validationlayers)"
                );
            })?;
            let debug = ash::ext::debug_utils::Instance::new(entry, &instance);
            let messenger = debug
                .create_debug_utils_messenger(&listener, None)
                .inspect_err(|_| instance.destroy_instance(None))?;
            Ok(Self { instance, messages, debug, messenger })
        }
    }

    /// A device on the first physical device, with so many queues of each of some families.
    pub fn create_device(
        &self,
        extensions: &[&std::ffi::CStr],
        families: &[(u32, usize)],
    ) -> VkResult<(vk::PhysicalDevice, ash::Device)> {
        let queues = |&(family, count): &(u32, usize)| {
            let info = vk::DeviceQueueCreateInfo::default().queue_family_index(family);
            info.queue_priorities(&[1.0; 4][..count])
        };
        let queues: Vec<_> = families.iter().map(queues).collect();
        let extensions: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
        let mut v12 = vk::PhysicalDeviceVulkan12Features::default().timeline_semaphore(true);
        let mut v13 = vk::PhysicalDeviceVulkan13Features::default()
            .synchronization2(true)
            .maintenance4(true)
            .private_data(true);
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .push_next(&mut v12)
            .push_next(&mut v13);
        // SAFETY: the structures are valid.
        unsafe {
            let physical = self.instance.enumerate_physical_devices()?[0];
            Ok((physical, self.instance.create_device(physical, &info, None)?))
        }
    }
}

impl Drop for ValidatedInstance {
    fn drop(&mut self) {
        // SAFETY: the devices are gone, and nothing uses the instance after this.
        unsafe {
            self.debug.destroy_debug_utils_messenger(self.messenger, None);
            self.instance.destroy_instance(None);
        }
        if !thread::panicking() {
            assert_eq!(*self.messages.lock().unwrap(), [""; 0], "validation messages");
        }
    }
}
