//! Which objects are alive, and which outlived their owner.

use std::{collections::HashMap, ops::Range};

use ash::vk::{self, Handle};

use super::queues::ImageShape;

/// An object's identity. Handles are unique only within one kind and one owner.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId {
    /// The raw handle of its device; of its instance, for a device; 0 for an instance.
    pub owner: u64,
    pub kind: vk::ObjectType,
    pub handle: u64,
}

impl ObjectId {
    pub fn new<H: Handle>(owner: impl Handle, handle: H) -> Self {
        Self { owner: owner.as_raw(), kind: H::TYPE, handle: handle.as_raw() }
    }
}

#[derive(Default)]
pub struct ObjectInfo {
    pub name: Option<String>,
    /// Of a buffer or an allocation.
    pub size: Option<u64>,
    /// Of a command buffer.
    pub pool: vk::CommandPool,
    /// Of a command pool or a command buffer.
    pub family: u32,
    /// Of a `CONCURRENT` buffer or image: a bit for each emulated family that it lists.
    pub shared_by: Option<u32>,
    /// Of a buffer or an image: whether a shader or a render pass can write it.
    pub is_shader_writable: bool,
    /// Of an image.
    pub shape: Option<ImageShape>,
    /// Of an image: whether it is a transient attachment.
    pub transient: bool,
    /// Of an image.
    pub format: vk::Format,
    /// Of an image: whether its tiling is other than linear.
    pub tiled: bool,
    /// Of an image: whether it is 3D, and can have 2D views.
    pub is_2d_array_compatible: bool,
    /// Of a buffer or an image that was bound under `Habit::NoAliasing`.
    pub bound_to: Option<(vk::DeviceMemory, Range<u64>)>,
    /// Of a buffer or an image.
    pub refuses_writes: bool,
    /// Of a command buffer: whether a command was refused since it began.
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
        // With no flags here, they are in an extension's structure.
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
    leaked: Vec<String>,
}

impl ObjectTable {
    /// Removes an instance or a device. What it still owned has leaked for good.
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
