//! A device's queue families, and which of them the library uses.

use std::fmt::{self, Display, Formatter};

use serde_json::{Value, json};
use vkstage::Device;
use vkstage::ash::vk;

pub struct Family {
    index: u32,
    properties: vk::QueueFamilyProperties,
    /// Which of the library's queues is in this family, if any.
    role: Option<&'static str>,
}

#[allow(unsafe_code, reason = "the library leaves such queries to ash")]
pub fn of(device: &Device) -> Vec<Family> {
    let raw = device.raw();
    // SAFETY: a device's handles are live.
    let all =
        unsafe { raw.instance.get_physical_device_queue_family_properties(raw.physical_device) };
    let role = |index| match raw.transfer_queue {
        _ if index == raw.queue_family => Some("main"),
        Some((_, family)) if index == family => Some("transfer"),
        _ => None,
    };
    (0..)
        .zip(all)
        .map(|(index, properties)| Family { index, properties, role: role(index) })
        .collect()
}

pub fn json(families: &[Family]) -> Value {
    let describe = |family: &Family| {
        json!({
            "flags": family.flag_names(),
            "count": family.properties.queue_count,
            "granularity": family.granularity(),
            "role": family.role,
        })
    };
    families.iter().map(describe).collect()
}

impl Family {
    fn flag_names(&self) -> Vec<String> {
        let flags = format!("{:?}", self.properties.queue_flags);
        flags.split_terminator(" | ").map(str::to_owned).collect()
    }

    fn granularity(&self) -> [u32; 3] {
        let vk::Extent3D { width, height, depth } = self.properties.min_image_transfer_granularity;
        [width, height, depth]
    }
}

impl Display for Family {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (flags, count) = (self.flag_names().join(" "), self.properties.queue_count);
        write!(
            f,
            "family {}: {flags}, {count} queue{}",
            self.index,
            if count == 1 { "" } else { "s" }
        )?;
        match self.granularity() {
            [1, 1, 1] => {}
            [x, y, z] => write!(f, ", image granularity {x}x{y}x{z}")?,
        }
        self.role.iter().try_for_each(|role| write!(f, "; has the {role} queue"))
    }
}
