//! An encoder's commands, kept as plain data until they are submitted.
//!
//! An encoder records no Vulkan commands of its own. What must be zeroed, and where barriers go,
//! depends on the order of submission, so both are worked out at submit from these lists. Each
//! command is an [`Op`], together with the buffer ranges and texture rows that it uses.

use ash::vk;

use crate::memory::BufferOffset;
use crate::resources::{AccessScope, BufferId, TextureId};
use crate::texels::{TexelBox, TextureShape};
use crate::util::Range;
use crate::vulkan::CommandPool;

/// One command's use of a range of a buffer.
#[derive(Clone, Debug)]
pub(crate) struct BufferUse {
    pub id: BufferId,
    pub range: Range,
    pub scope: AccessScope,
    /// Whether the command replaces every byte of the range, so that none needs zeroing first.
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

/// One command's use of some rows of a texture.
#[derive(Clone, Debug)]
pub(crate) struct TextureUse {
    pub id: TextureId,
    /// The rows, numbered through all layers and mip levels as in [`TextureShape::rows`].
    pub rows: Range,
    pub scope: AccessScope,
    /// Whether the command replaces every texel of the rows. If not, the never-written rows of each
    /// subresource that they touch are zeroed first.
    pub overwrites: bool,
    /// The layout that the image must be in when the command starts.
    pub layout: vk::ImageLayout,
    /// The layout that the command leaves the image in. A render pass can make this differ from
    /// `layout`.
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

    /// The two uses that generating mipmaps makes of a texture: one of the first mip level, whose
    /// contents are kept, and one of all the other levels, which are overwritten.
    pub fn for_mipmaps(id: TextureId, shape: &TextureShape) -> [Self; 2] {
        let final_layout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
        let of = |levels, overwrites| Self {
            overwrites,
            final_layout,
            ..Self::transfer_to(id, shape.rows_of(levels))
        };
        [of(0..1, false), of(1..shape.mip_levels, true)]
    }

    /// A write by a transfer command that may leave some texels of `rows` as they were.
    pub(super) fn transfer_to(id: TextureId, rows: Range) -> Self {
        let (scope, layout) = (AccessScope::TRANSFER_WRITE, vk::ImageLayout::TRANSFER_DST_OPTIMAL);
        Self { id, rows, scope, overwrites: false, layout, final_layout: layout }
    }
}

/// What a command does. The resources that it acts on are named by the command's uses.
///
/// Staging is never listed as a use. A staging allocation has only one owner, so it needs no
/// zeroing and no barrier.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Op {
    Copy {
        from: BufferOffset,
        to: BufferOffset,
        size: u64,
    },
    /// Fills the range of the command's first buffer use with zeros.
    Clear,
    /// Copies `size` bytes between a `VkBuffer` and the command's first texture use. The copy goes
    /// to the texture if that use writes, and from the texture if not.
    CopyTexels {
        buffer: vk::Buffer,
        region: vk::BufferImageCopy,
        size: u64,
    },
    /// Generates the mip levels of every texture that the command uses.
    Mipmaps,
    /// Runs a command buffer that the engine recorded. `None` stands for uses that were declared
    /// with no commands after them, which still get their zeroing, layouts and barrier.
    Raw(Option<vk::CommandBuffer>),
    /// Makes the command's resources always in use, and ready for all that the engine does after
    /// this submission.
    UseAlways,
    /// Stands for the engine's own submits inside `submit_raw`, which follow this submission. It is
    /// always the submission's last command.
    RawSubmit,
    /// Does nothing, as for an empty copy or clear, or the use of a frame ring. The command is
    /// listed only so that submit checks its resources and keeps their memory alive.
    Nothing,
}

impl Op {
    /// A copy between buffers, or `Nothing` if `size` is 0, since Vulkan forbids an empty copy.
    pub fn copy(from: BufferOffset, to: BufferOffset, size: u64) -> Self {
        if size == 0 { Self::Nothing } else { Self::Copy { from, to, size } }
    }

    /// A copy between a box of texels and its rows at `address`, which have no padding between
    /// them.
    pub fn copy_tight_rows(address: BufferOffset, texels: &TexelBox) -> Self {
        if texels.tight_size() == 0 {
            return Self::Nothing;
        }
        let region = texels.tight_region().buffer_offset(address.offset);
        Self::CopyTexels { buffer: address.buffer, region, size: texels.tight_size() }
    }
}

/// One command of a [`CommandList`], with the uses that belong to it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Command<'a> {
    pub op: &'a Op,
    pub buffers: &'a [BufferUse],
    pub textures: &'a [TextureUse],
}

/// A sequence of commands. They have all been validated, except for the state that their resources
/// will be in at submit.
#[derive(Debug, Default)]
pub(crate) struct CommandList {
    /// Each command's operation, and the indices at which its uses end in `buffers` and `textures`.
    /// Its uses start where those of the command before it end.
    ops: Vec<(Op, usize, usize)>,
    pub(super) buffers: Vec<BufferUse>,
    pub(super) textures: Vec<TextureUse>,
    /// The pool that owns the command buffers which `record_raw` recorded for [`Op::Raw`].
    pub pool: Option<CommandPool>,
    /// Whether the list's copies write to staging for the CPU to read, and so need a host barrier.
    pub(super) writes_staging: bool,
}

impl CommandList {
    /// An empty list for a readback, whose copies write to staging.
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

    /// Whether the list ends with [`Op::UseAlways`].
    pub(super) fn declares_always_in_use(&self) -> bool {
        matches!(self.ops.last(), Some((Op::UseAlways, ..)))
    }

    /// The commands in order, without those that are [`Op::Nothing`].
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
