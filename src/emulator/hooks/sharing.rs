//! `CONCURRENT` sharing between emulated queue families. The real driver sees only one family, so
//! such resources are created `EXCLUSIVE`.

use ash::vk;

use crate::emulator::{device::EmulatedDevice, raw::array};

/// A structure that creates something with a sharing mode.
pub trait Shareable {
    /// The mode, and the length and start of the list of families.
    fn sharing(&mut self) -> (&mut vk::SharingMode, &mut u32, *const u32);
}

macro_rules! shareable {
    ($($Info:ident.$mode:ident),*) => {$(
        impl Shareable for vk::$Info<'_> {
            fn sharing(&mut self) -> (&mut vk::SharingMode, &mut u32, *const u32) {
                (&mut self.$mode, &mut self.queue_family_index_count, self.p_queue_family_indices)
            }
        }
    )*};
}

shareable!(
    BufferCreateInfo.sharing_mode,
    ImageCreateInfo.sharing_mode,
    SwapchainCreateInfoKHR.image_sharing_mode
);

/// If `info` is `CONCURRENT` over emulated families, makes it `EXCLUSIVE` and returns a mask of the
/// families that it listed.
///
/// # Safety
/// The pointers in `info` are valid.
pub unsafe fn make_exclusive(
    device: &EmulatedDevice,
    call: &str,
    info: &mut impl Shareable,
) -> Option<u32> {
    let (mode, count, first) = info.sharing();
    let existing = device.gpu.layout.queue_families.len() as u32;
    if *mode != vk::SharingMode::CONCURRENT || existing == 0 {
        return None;
    }
    // SAFETY: the caller's promise.
    let listed = unsafe { array(first, if first.is_null() { 0 } else { *count }) };
    let bits = listed.iter().filter(|&&it| it < existing).fold(0u32, |bits, it| bits | 1 << it);
    if listed.len() < 2 || bits.count_ones() != *count {
        let rule = format!("two or more different queue families below {existing}");
        device.gpu.violation(call, format!("CONCURRENT needs {rule}, not {listed:?}"));
    }
    (*mode, *count) = (vk::SharingMode::EXCLUSIVE, 0);
    Some(bits)
}
