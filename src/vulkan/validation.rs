//! A log that collects the validation layer's messages, so that a program or a test can check them.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk;
use parking_lot::Mutex;

type Messages = Mutex<Vec<String>>;

/// The warnings and errors of the Khronos validation layer, with its synchronization checks on.
///
/// Give a clone to [`DeviceDescriptor::validation`](crate::DeviceDescriptor::validation). The log
/// outlives the device, so it also has the messages from teardown, such as leaks.
///
/// A recent layer finds hazards between command buffers. Debian 12's layer, 1.3.239, finds only
/// hazards within one command buffer. Raw commands have a command buffer of their own, so that
/// layer does not notice a missing barrier around them. This environment variable turns on the
/// layer's check at `vkQueueSubmit`:
///
/// ```text
/// VK_LAYER_ENABLES=VALIDATION_CHECK_ENABLE_SYNCHRONIZATION_VALIDATION_QUEUE_SUBMIT
/// ```
///
/// The log leaves that check off because the check overlooks the host's waits for timeline
/// semaphores, such as [`Submission::wait`](crate::Submission::wait). The check reports a false
/// hazard between any two of your commands that only such a wait keeps apart.
#[derive(Clone, Debug, Default)]
pub struct ValidationLog(Arc<Messages>);

impl ValidationLog {
    /// An empty log.
    pub fn new() -> Self {
        Self::default()
    }

    /// Removes and returns the messages so far.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }

    /// Describes a debug messenger that appends to this log. The result holds a raw pointer to the
    /// log, so the log must outlive any messenger that is created from the result.
    pub(super) fn messenger_info(&self) -> vk::DebugUtilsMessengerCreateInfoEXT<'static> {
        use vk::{
            DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Type,
        };
        vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Type::VALIDATION | Type::PERFORMANCE)
            .pfn_user_callback(Some(collect))
            .user_data(Arc::as_ptr(&self.0).cast_mut().cast())
    }
}

/// The debug messenger's callback, which appends one message to the log.
///
/// # Safety
/// `data` is valid callback data, and `messages` comes from `messenger_info` of a live log.
unsafe extern "system" fn collect(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    messages: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: both pointers are valid for this call, by the contract.
    let (id, text, messages) = unsafe {
        (
            (*data).message_id_name_as_c_str(),
            (*data).message_as_c_str(),
            &*messages.cast::<Messages>(),
        )
    };
    let [id, text] = [id, text].map(|part| part.unwrap_or_default().to_string_lossy());
    // Only older layers put the rule's name in the text.
    messages.lock().push(if text.contains(&*id) { text.into() } else { format!("{id}: {text}") });
    vk::FALSE
}
