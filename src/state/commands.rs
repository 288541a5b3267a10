//! Commands as plain data.
//!
//! An encoder writes no Vulkan commands of its own. What must be zeroed, and where barriers go,
//! depends on the order of submission, so both are worked out at submit from these lists.

use ash::vk;

use super::{BufferId, TextureId};
use crate::track::{Range, Scope};
use crate::vulkan::Recorder;

#[derive(Clone, Debug)]
pub(crate) struct BufferUse {
    pub id: BufferId,
    pub range: Range,
    pub scope: Scope,
    /// Whether every byte is replaced, so that none needs zeroing first.
    pub overwrites: bool,
}

impl BufferUse {
    pub fn copy_source(id: BufferId, range: Range) -> Self {
        Self { id, range, scope: Scope::TRANSFER_READ, overwrites: false }
    }

    pub fn copy_destination(id: BufferId, range: Range) -> Self {
        Self { id, range, scope: Scope::TRANSFER_WRITE, overwrites: true }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TextureUse {
    pub id: TextureId,
    /// Numbered `mip_level * layers + layer`.
    pub subresources: Range,
    pub scope: Scope,
    /// Whether every texel of them is replaced, so that none needs zeroing first.
    pub overwrites: bool,
    pub layout: vk::ImageLayout,
    /// The layout that the command leaves, which a render pass can change.
    pub final_layout: vk::ImageLayout,
}

/// What a step does. Its resources are in its uses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Op {
    /// From the first buffer use to the second.
    Copy,
    Clear,
    /// The region's buffer offset counts from the start of the buffer use.
    BufferToTexture(vk::BufferImageCopy),
    TextureToBuffer(vk::BufferImageCopy),
    /// From the staging ring, which is not a buffer. The offset counts from the start of `source`.
    StagingToTexture {
        source: vk::Buffer,
        region: vk::BufferImageCopy,
        size: u64,
    },
    /// The engine's commands. With none, the uses are only made ready.
    Raw(Option<vk::CommandBuffer>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Step<'a> {
    pub op: &'a Op,
    pub buffers: &'a [BufferUse],
    pub textures: &'a [TextureUse],
}

/// Everything in it has been validated, but for the state that its resources will be in at submit.
#[derive(Debug, Default)]
pub(crate) struct CommandList {
    /// Each with the end of its run of buffer uses, and of texture uses.
    ops: Vec<(Op, usize, usize)>,
    pub(super) buffers: Vec<BufferUse>,
    pub(super) textures: Vec<TextureUse>,
    /// Owns the command buffers that were recorded for `Raw` steps.
    pub recorder: Option<Recorder>,
}

impl CommandList {
    pub fn push(
        &mut self,
        op: Op,
        buffers: impl IntoIterator<Item = BufferUse>,
        textures: impl IntoIterator<Item = TextureUse>,
    ) {
        self.buffers.extend(buffers);
        self.textures.extend(textures);
        self.ops.push((op, self.buffers.len(), self.textures.len()));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.ops.clear();
        self.buffers.clear();
        self.textures.clear();
    }

    /// The steps that do anything. An empty copy is listed only so that submit checks its
    /// resources.
    pub(super) fn steps(&self) -> impl Iterator<Item = Step<'_>> {
        let mut starts = (0, 0);
        let steps = self.ops.iter().map(move |&(ref op, buffers_end, textures_end)| {
            let (buffers, textures) = std::mem::replace(&mut starts, (buffers_end, textures_end));
            Step {
                op,
                buffers: &self.buffers[buffers..buffers_end],
                textures: &self.textures[textures..textures_end],
            }
        });
        steps.filter(|step| {
            matches!(step.op, Op::Raw(_)) || step.buffers.iter().all(|used| !used.range.is_empty())
        })
    }
}
