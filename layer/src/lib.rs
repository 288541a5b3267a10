//! vkstage's emulator as a Vulkan layer. See `docs/layer.md`.
//!
//! The loader calls the emulator's own entry points. The emulator uses [`next_layer`] as its
//! driver, and that module passes each call down the layer chain.

mod interface;
mod next_layer;
mod process;
pub mod report;
pub mod settings;
pub mod signals;

use std::ffi::{CStr, c_char};

use ash::vk;

use interface::{Negotiation, erased, typed};
pub use process::print_to_stderr;

/// The first version with negotiation and `vk_layerGetPhysicalDeviceProcAddr`.
const INTERFACE_VERSION: u32 = 2;

/// # Safety
/// `negotiation` points to the loader's `VkNegotiateLayerInterface`.
#[unsafe(export_name = "vkNegotiateLoaderLayerInterfaceVersion")]
unsafe extern "system" fn negotiate(negotiation: *mut Negotiation) -> vk::Result {
    // SAFETY: the caller's promise.
    let negotiation = unsafe { &mut *negotiation };
    if negotiation.version < INTERFACE_VERSION {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    negotiation.version = INTERFACE_VERSION;
    negotiation.get_physical_device_proc_addr = Some(next_layer::get_physical_device_proc_addr);
    match process::entry() {
        Ok(entry) => {
            negotiation.get_instance_proc_addr = Some(entry.static_fn().get_instance_proc_addr);
            let name = c"vkGetDeviceProcAddr".as_ptr();
            // SAFETY: `next_layer` returns this function even for a null instance, and the type
            // matches the name.
            negotiation.get_device_proc_addr =
                unsafe { typed(entry.get_instance_proc_addr(vk::Instance::null(), name)) };
        }
        // Negotiation still succeeds, and `vkCreateInstance` fails instead. The loader would skip a
        // layer that failed here, and the program would run without the emulator.
        Err(error) => {
            print_to_stderr(format_args!("vkstage layer: {error:#}\n"));
            negotiation.get_instance_proc_addr = Some(refuse_instances);
        }
    }
    vk::Result::SUCCESS
}

/// # Safety
/// As for `vkGetInstanceProcAddr`.
unsafe extern "system" fn refuse_instances(
    _: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    extern "system" fn refuse(
        _: *const vk::InstanceCreateInfo,
        _: *const vk::AllocationCallbacks,
        _: *mut vk::Instance,
    ) -> vk::Result {
        vk::Result::ERROR_INITIALIZATION_FAILED
    }
    // SAFETY: the name is a string, and `refuse` is a function.
    unsafe { erased(refuse as _).filter(|_| CStr::from_ptr(name) == c"vkCreateInstance") }
}
