//! The render pass, and the images that it draws to.

use anyhow::{Context, Result};
use ash::vk;
use vkstage::{Device, Texture, TextureDescriptor, TextureUsage};

use crate::support::Owned;

// Every device can draw to these, with this many samples.
const COLOR: vk::Format = vk::Format::R8G8B8A8_SRGB;
const DEPTH: vk::Format = vk::Format::D16_UNORM;
pub const SAMPLES: vk::SampleCountFlags = vk::SampleCountFlags::TYPE_4;

/// A pass that draws to multisampled colour and depth, and resolves into the picture.
///
/// # Safety
/// The result is dropped before the device, and after the GPU has finished with it.
pub unsafe fn create_pass(device: &ash::Device) -> Result<Owned<vk::RenderPass>> {
    use vk::{AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
    let color = Layout::COLOR_ATTACHMENT_OPTIMAL;
    let depth = Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL;
    let scratch = vk::AttachmentDescription::default()
        .samples(SAMPLES)
        .load_op(vk::AttachmentLoadOp::DONT_CARE)
        .store_op(vk::AttachmentStoreOp::DONT_CARE)
        .stencil_load_op(vk::AttachmentLoadOp::DONT_CARE)
        .stencil_store_op(vk::AttachmentStoreOp::DONT_CARE);
    let attachments = [
        scratch.format(COLOR).final_layout(color),
        scratch.format(DEPTH).final_layout(depth).load_op(vk::AttachmentLoadOp::CLEAR),
        // The library changes the picture's layout, so the pass leaves it as it is.
        scratch
            .format(COLOR)
            .samples(vk::SampleCountFlags::TYPE_1)
            .initial_layout(color)
            .final_layout(color)
            .store_op(vk::AttachmentStoreOp::STORE),
    ];
    let [drawn, tested, resolved] = [(0, color), (1, depth), (2, color)]
        .map(|(attachment, layout)| [vk::AttachmentReference { attachment, layout }]);
    let subpasses = [vk::SubpassDescription::default()
        .color_attachments(&drawn)
        .depth_stencil_attachment(&tested[0])
        .resolve_attachments(&resolved)];

    // Frames in flight share the multisampled images, which the library knows nothing of.
    let stages =
        Stage::EARLY_FRAGMENT_TESTS | Stage::LATE_FRAGMENT_TESTS | Stage::COLOR_ATTACHMENT_OUTPUT;
    let writes = Access::COLOR_ATTACHMENT_WRITE | Access::DEPTH_STENCIL_ATTACHMENT_WRITE;
    let reads = Access::COLOR_ATTACHMENT_READ | Access::DEPTH_STENCIL_ATTACHMENT_READ;
    let after_last_frame = [vk::SubpassDependency::default()
        .src_subpass(vk::SUBPASS_EXTERNAL)
        .src_stage_mask(stages)
        .src_access_mask(writes)
        .dst_stage_mask(stages)
        .dst_access_mask(reads | writes)];
    let info = vk::RenderPassCreateInfo::default()
        .attachments(&attachments)
        .subpasses(&subpasses)
        .dependencies(&after_last_frame);
    // SAFETY: the references match the attachments, and the rest is by the contract.
    Ok(unsafe { Owned::new(device, device.create_render_pass(&info, None)?) })
}

pub struct Target {
    framebuffer: Owned<vk::Framebuffer>,
    _views: [Owned<vk::ImageView>; 3],
    _images: [(Owned<vk::Image>, Owned<vk::DeviceMemory>); 2],
    /// Last, as it keeps the device alive.
    pub picture: Texture,
}

impl Target {
    /// # Safety
    /// The pass is from [`create_pass`]. The result is dropped after the GPU has finished with it.
    pub unsafe fn new(device: &Device, pass: vk::RenderPass, size: [u32; 2]) -> Result<Self> {
        use vk::{ImageAspectFlags as Aspect, ImageUsageFlags as Flags};
        let (raw, [width, height]) = (&device.raw().device, size);
        let usage = TextureUsage::RENDER_ATTACHMENT | TextureUsage::COPY_SRC;
        let descriptor = TextureDescriptor::new([width, height, 1], COLOR, usage).label("picture");
        let picture = device.create_texture(&descriptor)?;

        // SAFETY: the library has checked that the device can draw at this size. The views are of
        // whole images in their own formats, in the pass's order. The rest is by the contract.
        unsafe {
            let color = multisampled(device, size, COLOR, Flags::COLOR_ATTACHMENT)?;
            let depth = multisampled(device, size, DEPTH, Flags::DEPTH_STENCIL_ATTACHMENT)?;
            let view = |image, format, aspect| {
                let whole = vk::ImageSubresourceRange::default().level_count(1).layer_count(1);
                let info = vk::ImageViewCreateInfo::default()
                    .image(image)
                    .view_type(vk::ImageViewType::TYPE_2D)
                    .format(format)
                    .subresource_range(whole.aspect_mask(aspect));
                raw.create_image_view(&info, None).map(|view| Owned::new(raw, view))
            };
            let views = [
                view(*color.0, COLOR, Aspect::COLOR)?,
                view(*depth.0, DEPTH, Aspect::DEPTH)?,
                view(picture.raw()?, COLOR, Aspect::COLOR)?,
            ];
            let attachments = views.each_ref().map(|view| **view);
            let info = vk::FramebufferCreateInfo::default()
                .render_pass(pass)
                .attachments(&attachments)
                .width(width)
                .height(height)
                .layers(1);
            let framebuffer = Owned::new(raw, raw.create_framebuffer(&info, None)?);
            Ok(Self { framebuffer, _views: views, _images: [color, depth], picture })
        }
    }

    pub fn size(&self) -> [u32; 2] {
        let [width, height, _] = self.picture.size();
        [width, height]
    }

    /// Begins the pass, with the viewport and the scissor on the whole picture.
    ///
    /// # Safety
    /// `commands` is recording, the picture is declared as a colour attachment, and the pass is the
    /// one that this was made for.
    pub unsafe fn begin(&self, commands: vk::CommandBuffer, pass: vk::RenderPass) {
        let (device, [width, height]) = (self.framebuffer.device(), self.size());
        let area = vk::Rect2D::from(vk::Extent2D { width, height });
        let viewport = vk::Viewport::default().width(width as f32).height(height as f32);
        let depth_stencil = vk::ClearDepthStencilValue { depth: 1.0, stencil: 0 };
        let clears = [vk::ClearValue::default(), vk::ClearValue { depth_stencil }];
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(pass)
            .framebuffer(*self.framebuffer)
            .render_area(area)
            .clear_values(&clears);
        // SAFETY: by the contract.
        unsafe {
            device.cmd_begin_render_pass(commands, &info, vk::SubpassContents::INLINE);
            device.cmd_set_viewport(commands, 0, &[viewport.max_depth(1.0)]);
            device.cmd_set_scissor(commands, 0, &[area]);
        }
    }
}

/// vkstage's textures are for copying, so depth and multisampled images stay the engine's own.
///
/// # Safety
/// The device can draw to such an image. The result is dropped before the device, and after the GPU
/// has finished with it.
unsafe fn multisampled(
    device: &Device,
    [width, height]: [u32; 2],
    format: vk::Format,
    usage: vk::ImageUsageFlags,
) -> Result<(Owned<vk::Image>, Owned<vk::DeviceMemory>)> {
    let (raw, types) = (&device.raw().device, device.info().memory.memory_types_as_slice());
    let info = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(format)
        .extent(vk::Extent3D { width, height, depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(SAMPLES)
        .usage(usage);
    // SAFETY: by the contract. The memory is of a type and size that the image asks for.
    unsafe {
        let image = Owned::new(raw, raw.create_image(&info, None)?);
        let needs = raw.get_image_memory_requirements(*image);
        let fits = |&(index, kind): &(u32, &vk::MemoryType)| {
            needs.memory_type_bits >> index & 1 == 1
                && kind.property_flags.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
        };
        let (index, _) = (0..).zip(types).find(fits).context("no memory type can hold an image")?;
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size);
        let memory = raw.allocate_memory(&info.memory_type_index(index), None);
        let memory = memory.with_context(|| format!("no memory to draw at {width}x{height}"))?;
        let memory = Owned::new(raw, memory);
        raw.bind_image_memory(*image, *memory, 0)?;
        Ok((image, memory))
    }
}
