//! The record of one texture.

use ash::vk;

use super::hazards::RecentUses;
use crate::error::{Result, ensure};
use crate::memory::Allocation;
use crate::sync::Serial;
use crate::texels::TextureShape;
use crate::util::{Label, RangeSet};

pub(crate) type TextureId = usize;

pub(crate) struct TextureState {
    label: Label,
    image: vk::Image,
    shape: TextureShape,
    /// What the device can do with its format.
    features: vk::FormatFeatureFlags,
    /// `None` for the engine's image, and once it is dropped.
    allocation: Option<Allocation>,
    imported: bool,

    destroyed: bool,
    /// Whether it is destroyed, and no encoder holds its image any more.
    released: bool,
    has_handle: bool,
    has_queued_write: bool,
    /// How many encoders have been given its raw handle.
    pins: usize,

    /// One layout for the whole image, as of the last submission.
    layout: vk::ImageLayout,
    /// The layout that it returns to, if it is always in use.
    resting_layout: Option<vk::ImageLayout>,
    /// The queue family that loaded it, until the main one has acquired it.
    released_by: Option<u32>,
    /// Rows that hold nothing yet, in the numbering of [`TextureShape::rows`].
    unwritten: RangeSet,
    uses: RecentUses,
    last_use: Serial,
    /// The last recording that waited for whatever the engine did with an imported image.
    acquired_in: u64,
}

impl TextureState {
    /// An image with no contents. Without a span, it is the engine's.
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
            imported: allocation.is_none(),
            allocation,
            destroyed: false,
            released: false,
            has_handle: true,
            has_queued_write: false,
            pins: 0,
            layout: vk::ImageLayout::UNDEFINED,
            resting_layout: None,
            released_by: None,
            unwritten,
            uses: RecentUses::default(),
            last_use: 0,
            acquired_in: 0,
        }
    }

    pub fn label(&self) -> &Label {
        &self.label
    }

    pub fn image(&self) -> vk::Image {
        self.image
    }

    pub fn shape(&self) -> &TextureShape {
        &self.shape
    }

    pub fn features(&self) -> vk::FormatFeatureFlags {
        self.features
    }

    /// Whether a clear can zero it. Vulkan cannot clear compressed formats, and MoltenVK clears by
    /// drawing. For the rest, zeros are copied.
    pub fn can_clear(&self) -> bool {
        self.features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
            && !self.shape.block.is_compressed()
            && self.shape.format != vk::Format::E5B9G9R9_UFLOAT_PACK32
    }

    pub fn is_imported(&self) -> bool {
        self.imported
    }

    pub fn layout(&self) -> vk::ImageLayout {
        self.layout
    }

    pub fn set_layout(&mut self, layout: vk::ImageLayout) {
        self.layout = layout;
    }

    pub fn is_always_in_use(&self) -> bool {
        self.resting_layout.is_some()
    }

    /// The layout that it must be put back in, if it is not there and anything can still see it.
    pub fn layout_to_restore(&self) -> Option<vk::ImageLayout> {
        let is_seen = !self.destroyed || self.imported && self.has_queued_write;
        self.resting_layout.filter(|&resting_layout| resting_layout != self.layout && is_seen)
    }

    /// The engine has filled the image, and left it in `layout`.
    pub fn assume_filled(&mut self, layout: vk::ImageLayout) {
        self.layout = layout;
        self.unwritten.clear();
    }

    pub fn released_by(&mut self) -> &mut Option<u32> {
        &mut self.released_by
    }

    pub fn unwritten(&mut self) -> &mut RangeSet {
        &mut self.unwritten
    }

    pub fn uses(&mut self) -> &mut RecentUses {
        &mut self.uses
    }

    pub fn gpu_uses(&mut self, serial: Serial) {
        self.last_use = serial;
    }

    /// Whether this is a recording's first use of an image that the engine may have used since the
    /// last. Each recording has a number of its own.
    pub fn acquire(&mut self, recording: u64) -> bool {
        self.imported && std::mem::replace(&mut self.acquired_in, recording) != recording
    }

    pub fn check_alive(&self) -> Result<()> {
        ensure!(!self.destroyed, Validation, "texture {} is destroyed", self.label);
        Ok(())
    }

    pub fn destroy(&mut self) {
        self.destroyed = true;
    }

    pub fn drop_handle(&mut self) {
        (self.destroyed, self.has_handle) = (true, false);
    }

    pub fn pin(&mut self) -> Result<()> {
        self.check_alive()?;
        self.pins += 1;
        Ok(())
    }

    pub fn unpin(&mut self) {
        self.pins -= 1;
    }

    pub(super) fn last_use(&self) -> Serial {
        self.last_use
    }

    /// Says whether this is its first write since the last submit.
    pub(super) fn queue_write(&mut self) -> bool {
        !std::mem::replace(&mut self.has_queued_write, true)
    }

    pub(super) fn clear_queued(&mut self) {
        self.has_queued_write = false;
    }

    /// The engine's image outlives its texture. Nothing can read one of ours once it is destroyed.
    pub(super) fn wants_writes(&self) -> bool {
        self.imported || !self.destroyed
    }

    pub(super) fn make_always_in_use(&mut self, resting_layout: vk::ImageLayout) {
        self.resting_layout = Some(resting_layout);
    }

    /// Once it is destroyed and no pin is left: its memory, if it has any.
    pub(super) fn take_memory_if_unreachable(&mut self) -> Option<Option<Allocation>> {
        (self.destroyed && self.pins == 0 && !std::mem::replace(&mut self.released, true))
            .then(|| self.allocation.take())
    }

    /// Gives up its memory, whoever holds it.
    pub(super) fn close(&mut self) -> Option<Allocation> {
        self.destroy();
        self.allocation.take()
    }

    pub(super) fn is_forgotten(&self) -> bool {
        !self.has_handle && !self.has_queued_write
    }
}
