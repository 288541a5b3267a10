//! The table of live Vulkan objects, from which leaks are reported.

use std::{collections::HashMap, ops::Range};

use ash::vk::{self, Handle};

use super::queues::ImageShape;

/// An object's identity. Handles are unique only within one kind and one owner.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId {
    /// The raw handle of the object's device. A device's owner is its instance, and an instance's
    /// is 0.
    pub owner: u64,
    pub kind: vk::ObjectType,
    pub handle: u64,
}

impl ObjectId {
    pub fn new<H: Handle>(owner: impl Handle, handle: H) -> Self {
        Self { owner: owner.as_raw(), kind: H::TYPE, handle: handle.as_raw() }
    }
}

/// What the emulator knows about one object. Each field applies only to some kinds of object.
#[derive(Default)]
pub struct ObjectInfo {
    pub name: Option<String>,
    /// The size of a buffer or an allocation.
    pub size: Option<u64>,
    /// The pool that a command buffer came from.
    pub pool: vk::CommandPool,
    /// The queue family of a command pool or a command buffer.
    pub family: u32,
    /// For a `CONCURRENT` buffer or image, a mask of the emulated families that it lists.
    pub shared_by: Option<u32>,
    /// Whether a shader or a render pass can write this buffer or image.
    pub is_shader_writable: bool,
    /// An image's size and texel block.
    pub shape: Option<ImageShape>,
    /// Whether an image is a transient attachment.
    pub transient: bool,
    /// An image's format.
    pub format: vk::Format,
    /// Whether an image's tiling is other than linear.
    pub tiled: bool,
    /// Whether an image is 3D and can have 2D views of its slices.
    pub is_2d_array_compatible: bool,
    /// Where a buffer or an image is bound. It is recorded only under `Habit::NoAliasing`.
    pub bound_to: Option<(vk::DeviceMemory, Range<u64>)>,
    /// Whether `Emulator::refuse_writes_to` has named this buffer or image.
    pub refuses_writes: bool,
    /// Whether a command was refused since this command buffer began recording.
    pub has_refused_command: bool,
}

impl ObjectInfo {
    pub fn sized(size: u64) -> Self {
        Self { size: Some(size), ..Self::default() }
    }

    pub fn buffer(info: &vk::BufferCreateInfo) -> Self {
        use vk::BufferUsageFlags as Usage;
        let unwritable = Usage::TRANSFER_SRC
            | Usage::TRANSFER_DST
            | Usage::UNIFORM_BUFFER
            | Usage::UNIFORM_TEXEL_BUFFER
            | Usage::VERTEX_BUFFER
            | Usage::INDEX_BUFFER
            | Usage::INDIRECT_BUFFER;
        // Empty usage flags mean that the real ones are in an extension's structure, so assume that
        // they allow writes.
        let is_shader_writable = info.usage.is_empty() || !unwritable.contains(info.usage);
        Self { is_shader_writable, ..Self::sized(info.size) }
    }

    pub fn image(info: &vk::ImageCreateInfo) -> Self {
        use vk::ImageUsageFlags as Usage;
        let unwritable = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED;
        Self {
            is_shader_writable: !unwritable.contains(info.usage),
            shape: Some(ImageShape::of(info)),
            transient: info.usage.contains(Usage::TRANSIENT_ATTACHMENT),
            format: info.format,
            tiled: info.tiling != vk::ImageTiling::LINEAR,
            is_2d_array_compatible: info
                .flags
                .contains(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE),
            ..Self::default()
        }
    }

    pub fn describe(&self, id: &ObjectId) -> String {
        let mut text = format!("{:?} {:#x}", id.kind, id.handle);
        if let Some(name) = &self.name {
            text += &format!(" \"{name}\"");
        }
        if let Some(size) = self.size {
            text += &format!(" of {size} bytes");
        }
        text
    }
}

#[derive(Default)]
pub struct ObjectTable {
    pub live: HashMap<ObjectId, ObjectInfo>,
    /// Descriptions of the objects that were still alive when their device or instance was
    /// destroyed.
    leaked: Vec<String>,
}

impl ObjectTable {
    /// Removes an instance or a device, and records the objects that it still owned as leaked.
    pub fn remove_owner(&mut self, owner: ObjectId) {
        self.live.remove(&owner);
        for (id, object) in self.live.extract_if(|id, _| id.owner == owner.handle) {
            let object = object.describe(&id);
            self.leaked.push(format!("{object}, alive when its {:?} was destroyed", owner.kind));
        }
    }

    pub fn leaks(&self) -> Vec<String> {
        let live = self.live.iter().map(|(id, object)| object.describe(id));
        let mut leaks: Vec<_> = live.chain(self.leaked.iter().cloned()).collect();
        leaks.sort();
        leaks
    }
}
