//! Creating a texture's `VkImage`, after checking that the device supports such an image.
//!
//! Creating an unsupported image is invalid use of Vulkan, which a driver need not report. So each
//! limit is checked here first.

use ash::vk;

use crate::error::{Result, ensure, error};
use crate::texels::TextureShape;
use crate::types::TextureUsage;
use crate::util::Label;
use crate::vulkan::{Gpu, sharing_mode};

/// Returns what the device can do with an optimally tiled image of the shape's format.
pub(crate) fn format_features(gpu: &Gpu, shape: &TextureShape) -> vk::FormatFeatureFlags {
    // SAFETY: the format is a core one.
    unsafe { gpu.instance.get_physical_device_format_properties(gpu.physical_device, shape.format) }
        .optimal_tiling_features
}

/// Creates an optimally tiled image with no memory bound. The caller must destroy the image.
pub(crate) fn create_image(
    gpu: &Gpu,
    shape: TextureShape,
    usage: TextureUsage,
    label: &Label,
) -> Result<vk::Image> {
    let (format, [width, height, depth]) = (shape.format, shape.size);
    let (kind, depth) =
        if shape.is_3d { (vk::ImageType::TYPE_3D, depth) } else { (vk::ImageType::TYPE_2D, 1) };
    let mut flags = vk::ImageCreateFlags::empty();
    if width == height && shape.layers() >= 6 {
        flags |= vk::ImageCreateFlags::CUBE_COMPATIBLE;
    }
    // A 3D image can be rendered to only through a 2D view of its slices.
    if shape.is_3d && usage.contains(TextureUsage::RENDER_ATTACHMENT) {
        ensure!(
            gpu.has_slice_views,
            Unsupported,
            "a 3D texture with usage RENDER_ATTACHMENT needs imageView2DOn3DImage, a feature of \
             VK_KHR_portability_subset that is off on this device; draw to a 2D array instead"
        );
        flags |= vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE;
    }
    // Every image must be a transfer destination, because the library zeroes unwritten texels with
    // transfer commands.
    let (raw_usage, tiling) =
        ((usage | TextureUsage::COPY_DST).to_vulkan(), vk::ImageTiling::OPTIMAL);

    // SAFETY: the format is a core one, and the usage is not empty.
    let limits = unsafe {
        gpu.instance.get_physical_device_image_format_properties(
            gpu.physical_device,
            format,
            kind,
            tiling,
            raw_usage,
            flags,
        )
    };
    let limits = limits.map_err(|code| match code {
        vk::Result::ERROR_FORMAT_NOT_SUPPORTED => {
            error!(Unsupported, "the device has no {kind:?} {format:?} with usage {usage}")
        }
        _ => gpu.error("vkGetPhysicalDeviceImageFormatProperties", code),
    })?;
    let vk::Extent3D { width: max_width, height: max_height, depth: max_depth } = limits.max_extent;
    let (mut max_width, mut max_height) = (max_width, max_height);
    if usage.contains(TextureUsage::RENDER_ATTACHMENT) {
        max_width = max_width.min(gpu.limits.max_framebuffer_size[0]);
        max_height = max_height.min(gpu.limits.max_framebuffer_size[1]);
    }
    let most =
        [max_width, max_height, if shape.is_3d { max_depth } else { limits.max_array_layers }];
    ensure!(
        (0..3).all(|axis| shape.size[axis] <= most[axis])
            && shape.mip_levels <= limits.max_mip_levels,
        Validation,
        "size {:?} with {} mip levels is past the device's {most:?} with {}",
        shape.size,
        shape.mip_levels,
        limits.max_mip_levels
    );
    let (size, largest) =
        (shape.tight_size(), limits.max_resource_size.min(gpu.limits.max_allocation_size));
    ensure!(
        size <= largest,
        OutOfMemory,
        "the texture's {size} bytes are past the device's largest image, {largest} bytes"
    );

    let info = vk::ImageCreateInfo::default()
        .flags(flags)
        .image_type(kind)
        .format(format)
        .extent(vk::Extent3D { width, height, depth })
        .mip_levels(shape.mip_levels)
        .array_layers(shape.layers())
        .samples(vk::SampleCountFlags::TYPE_1)
        .tiling(tiling)
        .usage(raw_usage)
        .sharing_mode(sharing_mode(&gpu.queue_families))
        .queue_family_indices(&gpu.queue_families);
    // SAFETY: the device has just said that it supports such an image, of this size.
    let image = gpu.check("vkCreateImage", unsafe { gpu.device.create_image(&info, None) })?;
    if let Some(name) = label.get() {
        // SAFETY: the image is new, so nothing else has it.
        unsafe { gpu.name(image, name) };
    }
    Ok(image)
}
