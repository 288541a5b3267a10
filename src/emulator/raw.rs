//! Finds structures in the chains that Vulkan calls carry.

use std::ffi::c_void;

use ash::vk::TaggedStructure;

pub use crate::vulkan::pointers::{array, chain};

/// The `T` in an input chain.
///
/// # Safety
/// `next` is null or starts a chain that is valid for `'a`.
pub unsafe fn find<'a, T: TaggedStructure>(next: *const c_void) -> Option<&'a T> {
    // SAFETY: the chain is valid, and a structure's tag names its type.
    unsafe { chain(next).find(|&(tag, _)| tag == T::STRUCTURE_TYPE).map(|(_, it)| &*it.cast()) }
}

/// The `T` in an output chain.
///
/// # Safety
/// As for [`find`], and nothing else uses the structure during `'a`.
pub unsafe fn find_mut<'a, T: TaggedStructure>(next: *mut c_void) -> Option<&'a mut T> {
    // SAFETY: the chain is valid and writable, and a structure's tag names its type.
    unsafe {
        let (_, found) = chain(next).find(|&(tag, _)| tag == T::STRUCTURE_TYPE)?;
        Some(&mut *found.cast_mut().cast())
    }
}
