//! Helpers that read the raw arrays and `pNext` chains in Vulkan's structures.

use std::ffi::c_void;
use std::iter;

use ash::vk;

/// Returns a Vulkan array as a slice. Vulkan lets the pointer be anything when the count is 0,
/// which `slice::from_raw_parts` does not.
///
/// # Safety
/// Unless `count` is 0, `first` points to `count` values that stay unchanged for `'a`.
pub unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    match count {
        0 => &[],
        // SAFETY: the caller's promise.
        _ => unsafe { std::slice::from_raw_parts(first, count as usize) },
    }
}

/// Iterates over the structures of a `pNext` chain, and gives the type and address of each.
///
/// # Safety
/// `next` is null or starts a valid chain, which outlives the iterator.
pub unsafe fn chain(
    next: *const c_void,
) -> impl Iterator<Item = (vk::StructureType, *const c_void)> {
    let mut next = next;
    iter::from_fn(move || {
        // SAFETY: every structure in a chain starts with this header.
        let header = unsafe { next.cast::<vk::BaseInStructure>().as_ref() }?;
        Some((header.s_type, std::mem::replace(&mut next, header.p_next.cast())))
    })
}
