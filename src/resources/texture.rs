//! The record of a texture.

use ash::vk;

use super::Resources;
use super::hazards::{AccessScope, RecentUses};
use crate::error::{Result, ensure};
use crate::memory::Allocation;
use crate::stats::Stats;
use crate::sync::Serial;
use crate::texels::TextureShape;
use crate::util::{Label, RangeSet};

pub(crate) type TextureId = usize;

/// The record of one texture.
pub(crate) struct TextureState {
    pub label: Label,
    pub image: vk::Image,
    pub shape: TextureShape,
    /// What the device can do with the texture's format.
    pub features: vk::FormatFeatureFlags,
    /// Whether the image is the engine's.
    pub is_imported: bool,
    /// This is `None` for an imported image, and once the memory has gone to the deletion queue.
    pub(super) allocation: Option<Allocation>,

    is_destroyed: bool,
    /// Whether the texture is destroyed, and no encoder has its image any more.
    is_released: bool,
    has_handle: bool,
    pub(super) has_queued_write: bool,
    /// How many encoders have been given the texture's raw handle.
    pins: usize,

    /// The layout of the whole image, as of the last submission.
    pub layout: vk::ImageLayout,
    /// For a texture that is always in use, the layout that the engine expects to find it in.
    resting_layout: Option<vk::ImageLayout>,
    /// The queue family that a loader filled the image on, until the main queue has acquired it.
    pub released_by: Option<u32>,
    /// The rows that hold nothing yet, in the numbering of [`TextureShape::rows`].
    pub unwritten: RangeSet,
    pub uses: RecentUses,
    /// The last submission that uses the texture.
    pub last_use: Serial,
    /// The number of the last recording that used the image, if that is imported.
    last_recording: u64,
}

impl Resources {
    pub fn texture(&mut self, id: TextureId) -> &mut TextureState {
        &mut self.textures[id]
    }

    pub fn add_texture(&mut self, texture: TextureState) -> TextureId {
        self.textures.insert(texture)
    }

    /// Notes that the next submission writes to the texture.
    pub fn queue_for_texture(&mut self, id: TextureId) {
        self.timeline.require_next_submit();
        if !std::mem::replace(&mut self.textures[id].has_queued_write, true) {
            self.queued.textures.push(id);
        }
    }

    /// Whether a queued write to the texture could ever be seen. The engine's image outlives its
    /// texture, but nothing can read one of the library's once it is destroyed.
    pub fn wants_writes(&self, id: TextureId) -> bool {
        self.textures[id].is_imported || !self.textures[id].is_destroyed
    }

    /// Counts the texture as used by all raw commands and all the engine's own submits from now on.
    /// They find it in `layout`.
    pub fn use_texture_always(
        &mut self,
        id: TextureId,
        scope: AccessScope,
        layout: vk::ImageLayout,
    ) {
        self.bindless.add(scope, self.textures[id].resting_layout.replace(layout).is_some());
    }

    /// The layout that a texture which is always in use must be put back in, if it is not there and
    /// anything can still see it. The id may be out of date.
    pub fn layout_to_restore(&self, id: TextureId) -> Option<vk::ImageLayout> {
        let texture = self.textures.get(id)?;
        let is_seen = !texture.is_destroyed || texture.is_imported && texture.has_queued_write;
        texture.resting_layout.filter(|&resting| resting != texture.layout && is_seen)
    }

    /// Sends a destroyed texture's memory to the deletion queue, once no encoder can reach it. The
    /// record goes too, once the texture has no handle and no queued write.
    pub fn release_texture_if_unreachable(&mut self, id: TextureId, stats: &mut Stats) {
        let texture = &mut self.textures[id];
        if texture.is_destroyed && texture.pins == 0 && !texture.is_released {
            texture.is_released = true;
            let (allocation, uses) = (texture.allocation.take(), std::mem::take(&mut texture.uses));
            let (last_use, is_always_in_use) = (texture.last_use, texture.is_always_in_use());
            let deferred = self.release(allocation, uses, last_use, is_always_in_use);
            deferred.inspect(|&it| stats.record(&self.textures[id].label, it));
        }
        if !self.textures[id].has_handle && !self.textures[id].has_queued_write {
            self.textures.remove(id);
        }
    }
}

impl TextureState {
    /// The record of an image with no contents. One with no `allocation` is the engine's.
    pub fn new(
        image: vk::Image,
        shape: TextureShape,
        label: Label,
        features: vk::FormatFeatureFlags,
        allocation: Option<Allocation>,
    ) -> Self {
        let mut unwritten = RangeSet::default();
        unwritten.insert(shape.rows());
        Self {
            label,
            image,
            shape,
            features,
            is_imported: allocation.is_none(),
            allocation,
            is_destroyed: false,
            is_released: false,
            has_handle: true,
            has_queued_write: false,
            pins: 0,
            layout: vk::ImageLayout::UNDEFINED,
            resting_layout: None,
            released_by: None,
            unwritten,
            uses: RecentUses::default(),
            last_use: 0,
            last_recording: 0,
        }
    }

    /// Whether `vkCmdClearColorImage` can zero the texture. Vulkan cannot clear compressed formats,
    /// and MoltenVK clears by drawing. The other textures are zeroed by a copy.
    pub fn can_clear(&self) -> bool {
        self.features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
            && !self.shape.block.is_compressed()
            && self.shape.format != vk::Format::E5B9G9R9_UFLOAT_PACK32
    }

    pub fn is_always_in_use(&self) -> bool {
        self.resting_layout.is_some()
    }

    /// Notes that the engine or a loader has filled the image, and left it in `layout`.
    pub fn assume_filled(&mut self, layout: vk::ImageLayout) {
        self.layout = layout;
        self.unwritten.clear();
    }

    /// Whether this is an imported image's first use in the recording with this number. The engine
    /// may have used the image since the last recording, so that use needs a barrier.
    pub fn is_first_use_of_import(&mut self, recording: u64) -> bool {
        self.is_imported && std::mem::replace(&mut self.last_recording, recording) != recording
    }

    pub fn check_alive(&self) -> Result<()> {
        ensure!(!self.is_destroyed, Validation, "texture {} is destroyed", self.label);
        Ok(())
    }

    pub fn destroy(&mut self) {
        self.is_destroyed = true;
    }

    pub fn drop_handle(&mut self) {
        (self.is_destroyed, self.has_handle) = (true, false);
    }

    /// Keeps the image, even through `destroy`, while an encoder has its raw handle.
    pub fn pin(&mut self) -> Result<()> {
        self.check_alive().map(|()| self.pins += 1)
    }

    pub fn unpin(&mut self) {
        self.pins -= 1;
    }
}
