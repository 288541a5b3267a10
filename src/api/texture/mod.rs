//! Textures: creating, importing and destroying them. The library only moves texels, so image
//! views, samplers and everything else stay the engine's.

mod copies;
mod mipmaps;

use std::fmt;
use std::sync::Arc;

use ash::vk;

pub use copies::TexelCopyTextureInfo;

use crate::api::device::Device;
use crate::error::{Result, ensure, in_call};
use crate::operations::{DeviceInner, TextureInner};
use crate::resources::TextureState;
use crate::types::{TextureDescriptor, TextureDimension, TextureUsage};
use crate::util::Label;

/// An image that can be copied to and from, with its layout tracked.
///
/// Clones are handles to the same texture. A texture is freed as a [`Buffer`](crate::Buffer) is.
#[derive(Clone)]
pub struct Texture(pub(crate) Arc<TextureInner>);

impl Device {
    /// Creates a texture whose bytes are all zero. The zeroing is lazy, and costs nothing until
    /// something reads the texels.
    ///
    /// # Errors
    /// - Validation, if the usage is empty, the size is zero, too large or not whole blocks, or
    ///   there are more mip levels than the size allows.
    /// - Unsupported, if the library does not know the format, or the device does not support it
    ///   for that usage. Also for a 3D texture with usage `RENDER_ATTACHMENT`, on a portability
    ///   driver without `imageView2DOn3DImage`.
    /// - Out of memory, or device lost.
    pub fn create_texture(&self, descriptor: &TextureDescriptor<'_>) -> Result<Texture> {
        let label = Label::new(descriptor.label);
        in_call!(("create_texture {label}"), {
            self.inner.create_texture(descriptor, descriptor.check()?, &label).map(Texture)
        })
    }

    /// Wraps the engine's image, which is now in `layout`. The library never destroys the image.
    ///
    /// The image's contents are kept. If the layout is `UNDEFINED` the image has no contents, and
    /// reads as zeros if it has [`TextureUsage::COPY_DST`]. Barriers order the library's commands
    /// after the engine's earlier submits to this queue, and before its later ones.
    ///
    /// A read, write or copy changes the image's layout. To put it back for your own submits,
    /// submit an encoder that has called [`use_texture`](crate::CommandEncoder::use_texture) with
    /// `TextureAccess::raw(ALL_COMMANDS, MEMORY_WRITE, layout)`.
    ///
    /// # Errors
    /// Validation and unsupported, for the descriptor, as in
    /// [`create_texture`](Self::create_texture). Out of memory, or device lost.
    ///
    /// # Safety
    /// - The image is of this device, has memory bound and one sample, and can be used on this
    ///   queue. It matches the descriptor, with at least that usage, and is imported only once.
    /// - The image lives until the last submission that uses the texture finishes, and is not used
    ///   through the texture after that. A swapchain image is used only while it is acquired.
    /// - Whenever the library uses the image, all of it is in [`Texture::layout`].
    pub unsafe fn import_texture(
        &self,
        image: vk::Image,
        descriptor: &TextureDescriptor<'_>,
        layout: vk::ImageLayout,
    ) -> Result<Texture> {
        let (device, label, usage) = (&self.inner, Label::new(descriptor.label), descriptor.usage);
        in_call!(("import_texture {label}"), {
            let shape = descriptor.check()?;
            device.gpu.check_not_lost()?;
            let _guard = device.gpu.keep_open()?;
            let texture = Texture(device.add_texture(image, None, descriptor, shape, &label));
            if layout != vk::ImageLayout::UNDEFINED || !usage.contains(TextureUsage::COPY_DST) {
                // SAFETY: the image is in that layout, by the contract.
                unsafe { texture.assume_layout(layout) };
            }
            Ok(texture)
        })
    }
}

impl Texture {
    /// Width, height, and array layers or depth, at mip level 0.
    pub fn size(&self) -> [u32; 3] {
        self.0.shape.size
    }

    /// The size of a mip level, in texels. Each side halves with each level, down to 1, but the
    /// number of layers stays the same.
    pub fn mip_size(&self, mip_level: u32) -> [u32; 3] {
        self.0.shape.logical_size(mip_level)
    }

    /// The format.
    pub fn format(&self) -> vk::Format {
        self.0.shape.format
    }

    /// What the texture may be used for.
    pub fn usage(&self) -> TextureUsage {
        self.0.usage
    }

    /// How many mip levels the texture has.
    pub fn mip_level_count(&self) -> u32 {
        self.0.shape.mip_levels
    }

    /// Whether the texture is 2D or 3D.
    pub fn dimension(&self) -> TextureDimension {
        if self.0.shape.is_3d { TextureDimension::D3 } else { TextureDimension::D2 }
    }

    /// The label that the texture was created with.
    pub fn label(&self) -> Option<&str> {
        self.0.label.get()
    }

    /// The image, for making views. Declare each use of it with
    /// [`use_texture`](crate::CommandEncoder::use_texture).
    ///
    /// # Errors
    /// Validation, if the texture is destroyed. Device lost.
    pub fn raw(&self) -> Result<vk::Image> {
        in_call!(("raw of {}", self.0.label), self.0.with_state(|it| it.check_alive()))?;
        Ok(self.0.image)
    }

    /// The layout that the work submitted so far leaves the whole image in.
    pub fn layout(&self) -> vk::ImageLayout {
        self.0.update(|it| it.layout)
    }

    /// Tells the library that the engine's own submits have filled an imported image, and left it
    /// in `layout`.
    ///
    /// # Safety
    /// The whole image will be in that layout when the library's next submission starts.
    pub unsafe fn assume_layout(&self, layout: vk::ImageLayout) {
        self.0.update(|it| it.assume_filled(layout));
    }

    /// Frees the texture as soon as the GPU is done with it. The queue refuses it from now on.
    pub fn destroy(&self) {
        self.0.update(TextureState::destroy);
    }

    /// Checks that the texture is of this device, and has all of `usage`.
    pub(crate) fn check(&self, device: &Arc<DeviceInner>, usage: TextureUsage) -> Result<()> {
        let TextureInner { label, usage: has, .. } = &*self.0;
        ensure!(
            Arc::ptr_eq(&self.0.device, device),
            Validation,
            "texture {label} belongs to another device"
        );
        ensure!(
            has.contains(usage),
            Validation,
            "texture {label} needs usage {}, and has {has}",
            usage - *has
        );
        Ok(())
    }
}

/// Handles are equal if they are to the same texture.
impl PartialEq for Texture {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Texture {}

impl std::hash::Hash for Texture {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        Arc::as_ptr(&self.0).hash(hasher);
    }
}

impl fmt::Debug for Texture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Texture")
            .field("label", &self.label())
            .field("size", &self.size())
            .field("format", &self.format())
            .finish_non_exhaustive()
    }
}
