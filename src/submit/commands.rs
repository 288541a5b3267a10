//! Commands as plain data.
//!
//! An encoder writes no Vulkan commands of its own. What must be zeroed, and where barriers go,
//! depends on the order of submission, so both are worked out at submit from these lists.

use ash::vk;

use crate::memory::BufferOffset;
use crate::resources::{AccessScope, BufferId, TextureId};
use crate::texels::{TexelBox, TextureShape};
use crate::util::Range;
use crate::vulkan::CommandPool;

#[derive(Clone, Debug)]
pub(crate) struct BufferUse {
    pub id: BufferId,
    pub range: Range,
    pub scope: AccessScope,
    /// Whether every byte is replaced, so that none needs zeroing first.
    pub overwrites: bool,
}

impl BufferUse {
    pub fn copy_source(id: BufferId, range: Range) -> Self {
        Self { id, range, scope: AccessScope::TRANSFER_READ, overwrites: false }
    }

    pub fn copy_destination(id: BufferId, range: Range) -> Self {
        Self { id, range, scope: AccessScope::TRANSFER_WRITE, overwrites: true }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TextureUse {
    pub id: TextureId,
    /// In the numbering of `TextureShape::rows`.
    pub rows: Range,
    pub scope: AccessScope,
    /// Whether every texel of them is replaced. If not, their subresources are zeroed first.
    pub overwrites: bool,
    pub layout: vk::ImageLayout,
    /// The layout that the command leaves, which a render pass can change.
    pub final_layout: vk::ImageLayout,
}

impl TextureUse {
    pub fn copy_source(id: TextureId, texels: &TexelBox) -> Self {
        let (rows, layout) = (texels.rows(), vk::ImageLayout::TRANSFER_SRC_OPTIMAL);
        Self {
            id,
            rows,
            scope: AccessScope::TRANSFER_READ,
            overwrites: false,
            layout,
            final_layout: layout,
        }
    }

    pub fn copy_destination(id: TextureId, texels: &TexelBox) -> Self {
        let overwrites = texels.covers_its_subresources();
        Self { overwrites, ..Self::transfer_to(id, texels.rows()) }
    }

    /// Of the first mip level, and of the rest.
    pub fn for_mipmaps(id: TextureId, shape: &TextureShape) -> [Self; 2] {
        let final_layout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
        let of = |levels, overwrites| Self {
            overwrites,
            final_layout,
            ..Self::transfer_to(id, shape.rows_of(levels))
        };
        [of(0..1, false), of(1..shape.mip_levels, true)]
    }

    pub(super) fn transfer_to(id: TextureId, rows: Range) -> Self {
        let (scope, layout) = (AccessScope::TRANSFER_WRITE, vk::ImageLayout::TRANSFER_DST_OPTIMAL);
        Self { id, rows, scope, overwrites: false, layout, final_layout: layout }
    }
}

/// What a step does. Its uses name the resources. Staging is not among them: a lease is its
/// holder's alone, so it needs no zeroing and no barrier.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Op {
    Copy {
        from: BufferOffset,
        to: BufferOffset,
        size: u64,
    },
    /// Of the first buffer use.
    Clear,
    /// Between `size` bytes of a `VkBuffer` and the first texture use, in the direction of that use.
    CopyTexels {
        buffer: vk::Buffer,
        region: vk::BufferImageCopy,
        size: u64,
    },
    /// Of all the textures that it uses.
    Mipmaps,
    /// The engine's commands. With none, the uses are only made ready.
    Raw(Option<vk::CommandBuffer>),
    /// Makes the uses ready for all that the engine does after this submission.
    UseAlways,
    /// The engine's own submits, which follow this submission. It is the last step.
    RawSubmit,
    /// An empty copy, which is listed only so that submit checks its resources.
    Nothing,
}

impl Op {
    pub fn copy(from: BufferOffset, to: BufferOffset, size: u64) -> Self {
        if size == 0 { Self::Nothing } else { Self::Copy { from, to, size } }
    }

    /// Between a box and its tight rows at `address`.
    pub fn copy_tight_rows(address: BufferOffset, texels: &TexelBox) -> Self {
        if texels.tight_size() == 0 {
            return Self::Nothing;
        }
        let region = texels.tight_region().buffer_offset(address.offset);
        Self::CopyTexels { buffer: address.buffer, region, size: texels.tight_size() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Command<'a> {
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
    pub pool: Option<CommandPool>,
    /// Whether its copies write staging, for the CPU to read.
    pub(super) writes_staging: bool,
}

impl CommandList {
    pub fn writing_staging() -> Self {
        Self { writes_staging: true, ..Self::default() }
    }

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

    pub(super) fn ends_with_raw_submit(&self) -> bool {
        matches!(self.ops.last(), Some((Op::RawSubmit, ..)))
    }

    /// Whether both lists use some resource, and one of them writes it.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        fn conflict<T>(ours: &[T], theirs: &[T], key: impl Fn(&T) -> (usize, AccessScope)) -> bool {
            ours.iter().map(&key).any(|(id, scope)| {
                theirs.iter().map(&key).any(|other| other.0 == id && scope.union(other.1).writes)
            })
        }
        conflict(&self.buffers, &other.buffers, |used| (used.id, used.scope))
            || conflict(&self.textures, &other.textures, |used| (used.id, used.scope))
    }

    pub(super) fn declares_always_in_use(&self) -> bool {
        matches!(self.ops.last(), Some((Op::UseAlways, ..)))
    }

    /// The steps that do anything.
    pub(super) fn commands(&self) -> impl Iterator<Item = Command<'_>> {
        let mut starts = (0, 0);
        let commands = self.ops.iter().map(move |&(ref op, buffers_end, textures_end)| {
            let (buffers, textures) = std::mem::replace(&mut starts, (buffers_end, textures_end));
            Command {
                op,
                buffers: &self.buffers[buffers..buffers_end],
                textures: &self.textures[textures..textures_end],
            }
        });
        commands.filter(|command| !matches!(command.op, Op::Nothing))
    }
}
