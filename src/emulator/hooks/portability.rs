//! Emulates `VK_KHR_portability_subset` for `Habit::PortabilitySubset`. The real driver does not
//! know the extension.

use std::ffi::{CStr, c_void};

use ash::vk::{self, TaggedStructure};

use super::instance::INSTANCES;
use crate::emulator::{Habit, raw::find_mut};

pub const PORTABILITY_SUBSET: &CStr = ash::khr::portability_subset::NAME;

pub type Features<'a> = vk::PhysicalDevicePortabilitySubsetFeaturesKHR<'a>;

/// Runs `call` with the portability features structure unlinked from the chain that starts at
/// `*link`.
///
/// # Safety
/// `link` points to the `pNext` that starts a valid chain, and both can be written to.
pub unsafe fn without_portability_features<R>(
    mut link: *mut *mut c_void,
    call: impl FnOnce() -> R,
) -> R {
    // SAFETY: the caller's promise, and every structure in a chain starts with this header.
    unsafe {
        loop {
            let next = link.read().cast::<vk::BaseOutStructure>();
            if next.is_null() {
                return call();
            }
            if (*next).s_type == Features::STRUCTURE_TYPE {
                link.write((*next).p_next.cast());
                let result = call();
                link.write(next.cast());
                return result;
            }
            link = (&raw mut (*next).p_next).cast();
        }
    }
}

/// # Safety
/// As for `vkGetPhysicalDeviceFeatures2`.
pub unsafe extern "system" fn get_physical_device_features2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceFeatures2,
) {
    // SAFETY: the arguments are the caller's, whose chain is there to be written to.
    unsafe {
        let instance = INSTANCES.get(physical);
        let real = instance.real.get_physical_device_features2;
        let call_driver = move || real(physical, out);
        if !instance.gpu.habits.has(Habit::PortabilitySubset) {
            return call_driver();
        }
        without_portability_features(&raw mut (*out).p_next, call_driver);
        if let Some(features) = find_mut::<Features>((*out).p_next) {
            *features = Features { p_next: features.p_next, ..Features::default() }
                .events(true)
                .image_view2_d_on3_d_image(true);
        }
    }
}
