//! The ways that the engine's own commands can use a buffer or a texture.

use ash::vk::{AccessFlags, ImageLayout, PipelineStageFlags as Stages};

use crate::buffer::Usage;
use crate::texture::TextureUsage;
use crate::track::Scope;

/// Which shader stages exist depends on the engine's features, and only this is sure to cover them.
const ANY_SHADER: Stages = Stages::ALL_COMMANDS;

/// How raw commands use a buffer. Combine several with `|`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub(super) scope: Scope,
    /// What the buffer must have been created with.
    pub(super) usage: Usage,
}

impl Access {
    /// Read as vertices.
    pub const VERTEX: Self = Self::new(Scope::read(Stages::VERTEX_INPUT), Usage::VERTEX);
    /// Read as indices.
    pub const INDEX: Self = Self::new(Scope::read(Stages::VERTEX_INPUT), Usage::INDEX);
    /// Read as a uniform buffer, by any shader.
    pub const UNIFORM: Self = Self::new(Scope::read(ANY_SHADER), Usage::UNIFORM);
    /// Read as a storage buffer, by any shader.
    pub const STORAGE_READ: Self = Self::new(Scope::read(ANY_SHADER), Usage::STORAGE);
    /// Written, and perhaps read, as a storage buffer by any shader.
    pub const STORAGE_WRITE: Self = Self::new(Scope::write(ANY_SHADER), Usage::STORAGE);
    /// Read as the arguments of an indirect draw or dispatch.
    pub const INDIRECT: Self = Self::new(Scope::read(Stages::DRAW_INDIRECT), Usage::INDIRECT);
    /// Read by a copy.
    pub const TRANSFER_READ: Self = Self::new(Scope::TRANSFER_READ, Usage::COPY_SRC);
    /// Written by a copy, a fill or an update.
    pub const TRANSFER_WRITE: Self = Self::new(Scope::TRANSFER_WRITE, Usage::COPY_DST);
    /// Written by `vkCmdCopyQueryPoolResults`.
    pub const QUERY_RESOLVE: Self = Self::new(Scope::TRANSFER_WRITE, Usage::QUERY_RESOLVE);

    /// Any other use, in Vulkan's terms. The buffer needs each usage that `access` implies.
    ///
    /// This adds nothing to what the `VkBuffer` allows: see [`RawBuffer`](crate::RawBuffer).
    pub fn raw(stages: Stages, access: AccessFlags) -> Self {
        let implied = [
            (AccessFlags::VERTEX_ATTRIBUTE_READ, Usage::VERTEX),
            (AccessFlags::INDEX_READ, Usage::INDEX),
            (AccessFlags::UNIFORM_READ, Usage::UNIFORM),
            (AccessFlags::SHADER_READ | AccessFlags::SHADER_WRITE, Usage::STORAGE),
            (AccessFlags::INDIRECT_COMMAND_READ, Usage::INDIRECT),
            (AccessFlags::TRANSFER_READ, Usage::COPY_SRC),
            (AccessFlags::TRANSFER_WRITE, Usage::COPY_DST),
        ];
        let usage = implied
            .into_iter()
            .filter(|(flags, _)| access.intersects(*flags))
            .map(|(_, usage)| usage);
        Self::new(scope_of(stages, access), usage.collect())
    }

    /// The same as `|`, for constants.
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self::new(self.scope.union(other.scope), self.usage.union(other.usage))
    }

    const fn new(scope: Scope, usage: Usage) -> Self {
        Self { scope, usage }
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct TextureAccess {
    pub(super) scope: Scope,
    pub(super) usage: TextureUsage,
    pub(super) layout: ImageLayout,
    pub(super) final_layout: ImageLayout,
}

impl TextureAccess {
    /// Sampled by any shader, in `SHADER_READ_ONLY_OPTIMAL`.
    pub const SAMPLED: Self = Self::new(
        Scope::read(ANY_SHADER),
        TextureUsage::TEXTURE_BINDING,
        ImageLayout::SHADER_READ_ONLY_OPTIMAL,
    );
    /// Read as a storage image by any shader, in `GENERAL`.
    pub const STORAGE_READ: Self =
        Self::new(Scope::read(ANY_SHADER), TextureUsage::STORAGE_BINDING, ImageLayout::GENERAL);
    /// Written, and perhaps read, as a storage image by any shader, in `GENERAL`.
    pub const STORAGE_WRITE: Self =
        Self::new(Scope::write(ANY_SHADER), TextureUsage::STORAGE_BINDING, ImageLayout::GENERAL);
    /// Drawn to, in `COLOR_ATTACHMENT_OPTIMAL`.
    pub const COLOR_ATTACHMENT: Self = Self::new(
        Scope::write(Stages::COLOR_ATTACHMENT_OUTPUT),
        TextureUsage::RENDER_ATTACHMENT,
        ImageLayout::COLOR_ATTACHMENT_OPTIMAL,
    );
    /// Read by a copy or a blit, in `TRANSFER_SRC_OPTIMAL`.
    pub const TRANSFER_READ: Self =
        Self::new(Scope::TRANSFER_READ, TextureUsage::COPY_SRC, ImageLayout::TRANSFER_SRC_OPTIMAL);
    /// Written by a copy, a blit or a clear, in `TRANSFER_DST_OPTIMAL`.
    pub const TRANSFER_WRITE: Self =
        Self::new(Scope::TRANSFER_WRITE, TextureUsage::COPY_DST, ImageLayout::TRANSFER_DST_OPTIMAL);

    /// Any other use, in Vulkan's terms. For presenting, that is no stages, no access, and
    /// `PRESENT_SRC_KHR`.
    ///
    /// # Safety
    /// Every texture that this is declared for can validly be changed to `layout`.
    pub unsafe fn raw(stages: Stages, access: AccessFlags, layout: ImageLayout) -> Self {
        Self::new(scope_of(stages, access), TextureUsage::empty(), layout)
    }

    /// Says that the commands leave the texture in another layout, as a render pass can.
    ///
    /// # Safety
    /// Each time that this is declared, raw commands follow which leave the whole image in
    /// `layout`.
    pub unsafe fn ending_in(mut self, layout: ImageLayout) -> Self {
        self.final_layout = layout;
        self
    }

    const fn new(scope: Scope, usage: TextureUsage, layout: ImageLayout) -> Self {
        Self { scope, usage, layout, final_layout: layout }
    }
}

/// Any access that is not known to be a read counts as a write.
fn scope_of(stages: Stages, access: AccessFlags) -> Scope {
    let reads = AccessFlags::INDIRECT_COMMAND_READ
        | AccessFlags::INDEX_READ
        | AccessFlags::VERTEX_ATTRIBUTE_READ
        | AccessFlags::UNIFORM_READ
        | AccessFlags::INPUT_ATTACHMENT_READ
        | AccessFlags::SHADER_READ
        | AccessFlags::COLOR_ATTACHMENT_READ
        | AccessFlags::TRANSFER_READ
        | AccessFlags::MEMORY_READ;
    Scope { stages, writes: !reads.contains(access) }
}
