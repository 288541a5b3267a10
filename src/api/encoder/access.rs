//! The ways that the engine's own commands can use a buffer or a texture.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use ash::vk::{
    AccessFlags, AccessFlags2, BufferUsageFlags as RawUsage, ImageLayout,
    PipelineStageFlags as Stages, PipelineStageFlags2 as Stages2,
};

use super::flags::{UsageRules, implied_usage, scope_of};
use crate::api::buffer::Buffer;
use crate::api::texture::Texture;
use crate::error::{Result, ensure};
use crate::operations::DeviceInner;
use crate::resources::AccessScope;
use crate::submit::{BufferUse, TextureUse};
use crate::types::{TextureUsage, Usage};
use crate::util::Range;

/// The stages of an access by any shader. Which shader stages exist depends on the engine's
/// features, and only `ALL_COMMANDS` is sure to cover them all.
const ANY_SHADER: Stages = Stages::ALL_COMMANDS;

/// How raw commands use a buffer. Combine several with `|`.
///
/// Each access needs the buffer to have a usage, and the declared range to start at a multiple of
/// an alignment.
///
/// | Access | Usage | Alignment |
/// |---|---|---|
/// | `VERTEX`, `INDIRECT`, `QUERY_RESOLVE` | The usage of the same name | 4 |
/// | `INDEX` | `INDEX` | 2, though Vulkan needs 4 for 32-bit indices |
/// | `UNIFORM` | `UNIFORM` | `minUniformBufferOffsetAlignment` |
/// | `STORAGE_READ`, `STORAGE_WRITE` | `STORAGE` | `minStorageBufferOffsetAlignment` |
/// | `TRANSFER_READ` | `COPY_SRC` | 1 |
/// | `TRANSFER_WRITE` | `COPY_DST` | 1 |
///
/// An access from [`raw`](Self::raw) or [`raw2`](Self::raw2) has the alignment of the usage that
/// allows it. If the buffer has a raw usage outside this table that allows the access, such as
/// `STORAGE_TEXEL_BUFFER`, the library checks no alignment for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    scope: AccessScope,
    /// The WebGPU usages that the buffer must have, all of them.
    usage: Usage,
    /// The rules that the buffer's Vulkan usage must meet as well.
    needs: UsageRules,
}

impl Access {
    /// Read as vertices.
    pub const VERTEX: Self = Self::new(AccessScope::read(Stages::VERTEX_INPUT), Usage::VERTEX);
    /// Read as indices.
    pub const INDEX: Self = Self::new(AccessScope::read(Stages::VERTEX_INPUT), Usage::INDEX);
    /// Read as a uniform buffer, by any shader.
    pub const UNIFORM: Self = Self::new(AccessScope::read(ANY_SHADER), Usage::UNIFORM);
    /// Read as a storage buffer, by any shader.
    pub const STORAGE_READ: Self = Self::new(AccessScope::read(ANY_SHADER), Usage::STORAGE);
    /// Written, and perhaps read, as a storage buffer by any shader.
    pub const STORAGE_WRITE: Self = Self::new(AccessScope::write(ANY_SHADER), Usage::STORAGE);
    /// Read as the arguments of an indirect draw or dispatch.
    pub const INDIRECT: Self = Self::new(AccessScope::read(Stages::DRAW_INDIRECT), Usage::INDIRECT);
    /// Read by a copy.
    pub const TRANSFER_READ: Self = Self::new(AccessScope::TRANSFER_READ, Usage::COPY_SRC);
    /// Written by a copy, a fill or an update.
    pub const TRANSFER_WRITE: Self = Self::new(AccessScope::TRANSFER_WRITE, Usage::COPY_DST);
    /// Written by `vkCmdCopyQueryPoolResults`.
    pub const QUERY_RESOLVE: Self = Self::new(AccessScope::TRANSFER_WRITE, Usage::QUERY_RESOLVE);

    /// Any other use, in Vulkan's terms. The buffer needs a usage that allows each access, which
    /// may take [`raw_usage`](crate::BufferDescriptor::raw_usage).
    ///
    /// The uniform and storage constants cover every stage, so naming the stages here gives a
    /// narrower barrier.
    pub fn raw(stages: Stages, access: AccessFlags) -> Self {
        let (stages, access) = widen(stages, access);
        Self::raw2(stages, access)
    }

    /// Like [`raw`](Self::raw), in the flags of `synchronization2`, which the device need not have.
    pub fn raw2(stages: Stages2, access: AccessFlags2) -> Self {
        let needs = UsageRules::of(stages, access);
        Self { scope: scope_of(stages, access), usage: implied_usage(access), needs }
    }

    /// The same as `|`, for constants.
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        let (scope, usage) = (self.scope.union(other.scope), self.usage.union(other.usage));
        Self { scope, usage, needs: self.needs.union(other.needs) }
    }

    const fn new(scope: AccessScope, usage: Usage) -> Self {
        Self { scope, usage, needs: UsageRules::NONE }
    }

    /// Checks that the buffer allows this access. Returns the alignment that a range's start needs.
    pub(super) fn check(self, buffer: &Buffer, device: &Arc<DeviceInner>) -> Result<u64> {
        let mut usage = self.usage;
        buffer.0.check(device, usage)?;
        if self.needs != UsageRules::NONE
            && self.needs.check(buffer.vulkan_usage())? == RawUsage::STORAGE_BUFFER
        {
            usage |= Usage::STORAGE;
        }
        ensure!(
            !(self.scope.writes && buffer.usage().contains(Usage::MAP_WRITE)),
            Validation,
            "the GPU cannot write a MAP_WRITE buffer"
        );
        Ok(usage.binding_alignment(&device.gpu.limits))
    }

    /// The use of `range` with this access. The commands may write only some of the range, so even
    /// a write needs the zeros first.
    pub(super) fn use_of(self, buffer: &Buffer, range: Range) -> BufferUse {
        BufferUse { id: buffer.0.id, range, scope: self.scope, overwrites: false }
    }
}

impl std::ops::BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

impl std::ops::BitOrAssign for Access {
    fn bitor_assign(&mut self, other: Self) {
        *self = self.union(other);
    }
}

/// How raw commands use a texture, and the layout that they need it in.
///
/// Each constant needs the texture to have a usage.
///
/// | Access | Usage |
/// |---|---|
/// | `SAMPLED` | `TEXTURE_BINDING` |
/// | `STORAGE_READ`, `STORAGE_WRITE` | `STORAGE_BINDING` |
/// | `COLOR_ATTACHMENT` | `RENDER_ATTACHMENT` |
/// | `TRANSFER_READ` | `COPY_SRC` |
/// | `TRANSFER_WRITE` | `COPY_DST` |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct TextureAccess {
    pub(super) scope: AccessScope,
    pub(super) usage: TextureUsage,
    pub(super) layout: ImageLayout,
    pub(super) final_layout: ImageLayout,
    /// The mip levels that the commands overwrite, as a start and an exclusive end. No end means
    /// all the remaining levels.
    pub(super) overwritten: Option<(u32, Option<u32>)>,
}

impl TextureAccess {
    /// Sampled by any shader, in `SHADER_READ_ONLY_OPTIMAL`.
    pub const SAMPLED: Self = Self::new(
        AccessScope::read(ANY_SHADER),
        TextureUsage::TEXTURE_BINDING,
        ImageLayout::SHADER_READ_ONLY_OPTIMAL,
    );
    /// Read as a storage image by any shader, in `GENERAL`.
    pub const STORAGE_READ: Self = Self::new(
        AccessScope::read(ANY_SHADER),
        TextureUsage::STORAGE_BINDING,
        ImageLayout::GENERAL,
    );
    /// Written, and perhaps read, as a storage image by any shader, in `GENERAL`.
    pub const STORAGE_WRITE: Self = Self::new(
        AccessScope::write(ANY_SHADER),
        TextureUsage::STORAGE_BINDING,
        ImageLayout::GENERAL,
    );
    /// Drawn to, in `COLOR_ATTACHMENT_OPTIMAL`.
    pub const COLOR_ATTACHMENT: Self = Self::new(
        AccessScope::write(Stages::COLOR_ATTACHMENT_OUTPUT),
        TextureUsage::RENDER_ATTACHMENT,
        ImageLayout::COLOR_ATTACHMENT_OPTIMAL,
    );
    /// Read by a copy or a blit, in `TRANSFER_SRC_OPTIMAL`.
    pub const TRANSFER_READ: Self = Self::new(
        AccessScope::TRANSFER_READ,
        TextureUsage::COPY_SRC,
        ImageLayout::TRANSFER_SRC_OPTIMAL,
    );
    /// Written by a copy, a blit or a clear, in `TRANSFER_DST_OPTIMAL`.
    pub const TRANSFER_WRITE: Self = Self::new(
        AccessScope::TRANSFER_WRITE,
        TextureUsage::COPY_DST,
        ImageLayout::TRANSFER_DST_OPTIMAL,
    );

    /// Any other use, in Vulkan's terms. For presenting, pass no stages, no access, and
    /// `PRESENT_SRC_KHR`.
    ///
    /// # Safety
    /// Every texture that this access is declared for can validly be changed to `layout`.
    pub unsafe fn raw(stages: Stages, access: AccessFlags, layout: ImageLayout) -> Self {
        let (stages, access) = widen(stages, access);
        // SAFETY: the same contract.
        unsafe { Self::raw2(stages, access, layout) }
    }

    /// Like [`raw`](Self::raw), in the flags of `synchronization2`, which the device need not have.
    ///
    /// # Safety
    /// As for [`raw`](Self::raw).
    pub unsafe fn raw2(stages: Stages2, access: AccessFlags2, layout: ImageLayout) -> Self {
        Self::new(scope_of(stages, access), TextureUsage::empty(), layout)
    }

    /// Says that the commands replace these mip levels, so that they need not be zeroed first. `..`
    /// is all of them.
    ///
    /// # Safety
    /// Each time that this access is declared, raw commands follow which write every texel of those
    /// levels, in every layer, before they read it. Until then a texel holds what the memory held
    /// before.
    pub unsafe fn overwriting(mut self, mip_levels: impl RangeBounds<u32>) -> Self {
        let start = match mip_levels.start_bound() {
            Bound::Included(&first) => first,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match mip_levels.end_bound() {
            Bound::Included(&last) => Some(last.saturating_add(1)),
            Bound::Excluded(&end) => Some(end),
            Bound::Unbounded => None,
        };
        (self.overwritten, self.scope.writes) = (Some((start, end)), true);
        self
    }

    /// Says that the commands leave the texture in another layout, as a render pass can.
    ///
    /// # Safety
    /// Each time that this access is declared, raw commands follow which leave the whole image in
    /// `layout`.
    pub unsafe fn ending_in(mut self, layout: ImageLayout) -> Self {
        self.final_layout = layout;
        self
    }

    const fn new(scope: AccessScope, usage: TextureUsage, layout: ImageLayout) -> Self {
        Self { scope, usage, layout, final_layout: layout, overwritten: None }
    }

    /// The use of the whole texture with this access.
    pub(super) fn use_of(self, texture: &Texture) -> TextureUse {
        let Self { scope, layout, final_layout, .. } = self;
        let (id, rows) = (texture.0.id, texture.0.shape.rows());
        TextureUse { id, rows, scope, overwrites: false, layout, final_layout }
    }

    /// The use of the mip levels that this access overwrites, if there are any.
    pub(super) fn overwrite_of(self, texture: &Texture) -> Result<Option<TextureUse>> {
        let Some((start, end)) = self.overwritten else { return Ok(None) };
        let count = texture.mip_level_count();
        let levels = start..end.unwrap_or(count.max(start));
        ensure!(
            levels.start <= levels.end && levels.end <= count,
            Validation,
            "mip levels {levels:?} are not among the texture's {count}"
        );
        let rows = texture.0.shape.rows_of(levels);
        Ok(Some(TextureUse { rows, overwrites: true, ..self.use_of(texture) }))
    }
}

/// Converts Vulkan 1.0 flags to the flags of `synchronization2`, where each has the same bit.
fn widen(stages: Stages, access: AccessFlags) -> (Stages2, AccessFlags2) {
    (Stages2::from_raw(stages.as_raw().into()), AccessFlags2::from_raw(access.as_raw().into()))
}
