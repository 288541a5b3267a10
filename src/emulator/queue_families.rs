//! Which queue families a layout can have.

use ash::vk::{self, QueueFlags};

pub const GRAPHICS_OR_COMPUTE: QueueFlags =
    QueueFlags::from_raw(QueueFlags::GRAPHICS.as_raw() | QueueFlags::COMPUTE.as_raw());

const EMULATED: QueueFlags =
    QueueFlags::from_raw(GRAPHICS_OR_COMPUTE.as_raw() | QueueFlags::TRANSFER.as_raw());

/// The most queue families in a layout, because sets of families are stored as `u32` masks.
const MAX_FAMILIES: usize = u32::BITS as usize;

pub fn sides(extent: vk::Extent3D) -> [u32; 3] {
    [extent.width, extent.height, extent.depth]
}

pub fn family(
    flags: u32,
    count: u32,
    [width, height, depth]: [u32; 3],
) -> vk::QueueFamilyProperties {
    vk::QueueFamilyProperties::default()
        .queue_flags(QueueFlags::from_raw(flags))
        .queue_count(count)
        .min_image_transfer_granularity(vk::Extent3D { width, height, depth })
}

/// Reduces a driver's queue family to its graphics, compute and transfer flags. Returns `None` for
/// a family that a layout cannot describe, such as one for video or optical flow.
pub fn emulated_subset(real: &vk::QueueFamilyProperties) -> Option<vk::QueueFamilyProperties> {
    let special =
        QueueFlags::VIDEO_DECODE_KHR | QueueFlags::VIDEO_ENCODE_KHR | QueueFlags::OPTICAL_FLOW_NV;
    let granularity = match real.queue_flags {
        // Vulkan requires a granularity of 1 for these families, but a few drivers report another.
        flags if flags.intersects(GRAPHICS_OR_COMPUTE) => [1; 3],
        flags if flags & (QueueFlags::TRANSFER | special) == QueueFlags::TRANSFER => {
            sides(real.min_image_transfer_granularity)
        }
        _ => return None,
    };
    let flags = (real.queue_flags & EMULATED).as_raw();
    (real.queue_count > 0).then(|| family(flags, real.queue_count, granularity))
}

/// The reason why a layout cannot have this family at this index, if there is one.
pub fn flaw(index: usize, family: &vk::QueueFamilyProperties) -> Option<String> {
    let (flags, sides) = (family.queue_flags, sides(family.min_image_transfer_granularity));
    Some(if index >= MAX_FAMILIES {
        format!("there can be at most {MAX_FAMILIES} families")
    } else if flags.is_empty() || !EMULATED.contains(flags) {
        "the flags must be one or more of GRAPHICS, COMPUTE and TRANSFER".into()
    } else if family.queue_count == 0 {
        "the count must not be 0".into()
    } else if flags.intersects(GRAPHICS_OR_COMPUTE) && sides != [1; 3] {
        format!("GRAPHICS and COMPUTE need a granularity of [1, 1, 1], not {sides:?}")
    } else if sides != [0; 3] && !sides.iter().all(|side| side.is_power_of_two()) {
        format!("the granularity {sides:?} is neither three powers of two nor [0, 0, 0]")
    } else {
        return None;
    })
}
