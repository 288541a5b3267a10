//! Counting and checking the commands that move bytes and order them.

use std::{ffi::c_void, ops::Range};

use ash::vk::{self, Handle};

use crate::emulator::{
    Habit,
    device::{DEVICES, Device},
    raw::array,
};

/// Whether the driver takes a command that writes to `target`. If not, the recording is spoiled.
fn accepts_write(device: &Device, commands: vk::CommandBuffer, target: impl Handle) -> bool {
    let refused = device.with_object(device.id(target), |it| it.refuses_writes) == Some(true);
    if refused {
        spoil(device, commands);
    }
    !refused
}

fn spoil(device: &Device, commands: vk::CommandBuffer) {
    device.with_object(device.id(commands), |it| it.spoiled = true);
}

/// Defines hooks that add one to a count, and record the command unchanged unless it is refused.
macro_rules! counted_hooks {
    ($($count:ident $name:ident($($arg:ident: $Arg:ty),* $(,)?) writes $target:expr;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(commands: vk::CommandBuffer, $($arg: $Arg),*) {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(commands);
                if accepts_write(&device, commands, $target) {
                    device.gpu.count(|counts| counts.$count += 1);
                    (device.real.$name)(commands, $($arg),*);
                }
            }
        }
    )*};
}

counted_hooks! {
    buffer_updates cmd_update_buffer(
        buffer: vk::Buffer, offset: u64, size: u64, data: *const c_void,
    ) writes buffer;
    image_copies cmd_copy_buffer_to_image(
        from: vk::Buffer, to: vk::Image, layout: vk::ImageLayout,
        count: u32, regions: *const vk::BufferImageCopy,
    ) writes to;
    image_copies cmd_copy_image_to_buffer(
        from: vk::Image, layout: vk::ImageLayout, to: vk::Buffer,
        count: u32, regions: *const vk::BufferImageCopy,
    ) writes to;
    image_copies cmd_copy_image(
        from: vk::Image, from_layout: vk::ImageLayout, to: vk::Image, to_layout: vk::ImageLayout,
        count: u32, regions: *const vk::ImageCopy,
    ) writes to;
    image_copies cmd_copy_buffer_to_image2(info: *const vk::CopyBufferToImageInfo2)
        writes (*info).dst_image;
    image_copies cmd_copy_image_to_buffer2(info: *const vk::CopyImageToBufferInfo2)
        writes (*info).dst_buffer;
    image_copies cmd_copy_image2(info: *const vk::CopyImageInfo2) writes (*info).dst_image;
    image_clears cmd_clear_depth_stencil_image(
        image: vk::Image, layout: vk::ImageLayout, value: *const vk::ClearDepthStencilValue,
        count: u32, ranges: *const vk::ImageSubresourceRange,
    ) writes image;
}

/// # Safety
/// As for `vkCmdClearColorImage`.
pub unsafe extern "system" fn cmd_clear_color_image(
    commands: vk::CommandBuffer,
    image: vk::Image,
    layout: vk::ImageLayout,
    value: *const vk::ClearColorValue,
    count: u32,
    ranges: *const vk::ImageSubresourceRange,
) {
    // SAFETY: the arguments are the caller's, and the format is that of an image of this device.
    unsafe {
        let device = DEVICES.get(commands);
        if device.gpu.habits.has(Habit::ClearsByRendering)
            && let Some(format) = device.with_object(device.id(image), |it| it.format)
        {
            let mut properties = vk::FormatProperties::default();
            (device.format_properties)(device.physical, format, &mut properties);
            let features = properties.optimal_tiling_features;
            if format == vk::Format::E5B9G9R9_UFLOAT_PACK32
                || !features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
            {
                return spoil(&device, commands);
            }
        }
        if accepts_write(&device, commands, image) {
            device.gpu.count(|counts| counts.image_clears += 1);
            (device.real.cmd_clear_color_image)(commands, image, layout, value, count, ranges);
        }
    }
}

/// Counts and checks a copy, given the offset and size of each destination region.
fn note_copy(
    device: &Device,
    call: &str,
    regions: impl ExactSizeIterator<Item = (u64, u64)> + Clone,
) {
    let count = regions.len() as u64;
    let regions = regions.map(|(offset, size)| offset..offset.saturating_add(size));
    let (mut bytes, mut end, mut ascending, mut any_empty) = (0u64, 0, true, count == 0);
    for region in regions.clone() {
        bytes = bytes.saturating_add(region.end - region.start);
        any_empty |= region.is_empty();
        ascending &= end <= region.start;
        end = region.end;
    }
    if any_empty {
        device.gpu.violation(call, "the size is 0");
    }
    if !ascending && let Some([first, second]) = find_overlap(device, regions) {
        device.gpu.violation(call, format!("destination regions {first:?} and {second:?} overlap"));
    }
    device.gpu.count(|counts| {
        counts.copy_commands += 1;
        counts.copy_regions += count;
        counts.bytes_copied = counts.bytes_copied.saturating_add(bytes);
    });
}

fn find_overlap(
    device: &Device,
    regions: impl Iterator<Item = Range<u64>>,
) -> Option<[Range<u64>; 2]> {
    let mut sorted = device.sorted_regions.lock();
    sorted.clear();
    sorted.extend(regions.filter(|region| !region.is_empty()));
    sorted.sort_unstable_by_key(|region| region.start);
    let pair = sorted.windows(2).find(|pair| pair[0].end > pair[1].start)?;
    Some([pair[0].clone(), pair[1].clone()])
}

/// # Safety
/// As for `vkCmdCopyBuffer`.
pub unsafe extern "system" fn cmd_copy_buffer(
    commands: vk::CommandBuffer,
    from: vk::Buffer,
    to: vk::Buffer,
    count: u32,
    regions: *const vk::BufferCopy,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        if !accepts_write(&device, commands, to) {
            return;
        }
        note_copy(
            &device,
            "vkCmdCopyBuffer",
            array(regions, count).iter().map(|it| (it.dst_offset, it.size)),
        );
        (device.real.cmd_copy_buffer)(commands, from, to, count, regions);
    }
}

/// # Safety
/// As for `vkCmdCopyBuffer2`.
pub unsafe extern "system" fn cmd_copy_buffer2(
    commands: vk::CommandBuffer,
    info: *const vk::CopyBufferInfo2,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        if !accepts_write(&device, commands, (*info).dst_buffer) {
            return;
        }
        let regions = array((*info).p_regions, (*info).region_count);
        note_copy(&device, "vkCmdCopyBuffer2", regions.iter().map(|it| (it.dst_offset, it.size)));
        (device.real.cmd_copy_buffer2)(commands, info);
    }
}

/// # Safety
/// As for `vkCmdFillBuffer`.
pub unsafe extern "system" fn cmd_fill_buffer(
    commands: vk::CommandBuffer,
    buffer: vk::Buffer,
    offset: u64,
    size: u64,
    value: u32,
) {
    // SAFETY: the handle is the caller's.
    let device = unsafe { DEVICES.get(commands) };
    if !accepts_write(&device, commands, buffer) {
        return;
    }
    let gpu = &device.gpu;
    if size == 0 {
        gpu.violation("vkCmdFillBuffer", "the size is 0");
    }
    let bytes = if size == vk::WHOLE_SIZE {
        let whole = device.with_object(device.id(buffer), |it| it.size).flatten();
        whole.unwrap_or(0).saturating_sub(offset) / 4 * 4
    } else {
        size
    };
    gpu.count(|counts| {
        counts.fills += 1;
        counts.bytes_filled = counts.bytes_filled.saturating_add(bytes);
    });
    // SAFETY: the arguments are the caller's.
    unsafe { (device.real.cmd_fill_buffer)(commands, buffer, offset, size, value) };
}

fn check_layers(device: &Device, call: &str, image: vk::Image, range: vk::ImageSubresourceRange) {
    if device.gpu.habits.has(Habit::SliceBarriers)
        && range.layer_count != vk::REMAINING_ARRAY_LAYERS
        && device.with_object(device.id(image), |it| it.sliced) == Some(true)
    {
        let (count, remedy) = (range.layer_count, "use VK_REMAINING_ARRAY_LAYERS");
        let rule =
            format!("a layer count of {count} counts slices of 3D image {image:?}; {remedy}");
        device.gpu.violation(call, rule);
    }
}

fn note_barrier(device: &Device, to_host: bool) {
    device.gpu.count(|counts| {
        counts.barriers += 1;
        counts.host_barriers += u64::from(to_host);
    });
}

/// # Safety
/// As for `vkCmdPipelineBarrier`.
pub unsafe extern "system" fn cmd_pipeline_barrier(
    commands: vk::CommandBuffer,
    from: vk::PipelineStageFlags,
    to: vk::PipelineStageFlags,
    flags: vk::DependencyFlags,
    global_count: u32,
    globals: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        for it in array(images, image_count) {
            check_layers(&device, "vkCmdPipelineBarrier", it.image, it.subresource_range);
        }
        note_barrier(&device, to.contains(vk::PipelineStageFlags::HOST));
        (device.real.cmd_pipeline_barrier)(
            commands,
            from,
            to,
            flags,
            global_count,
            globals,
            buffer_count,
            buffers,
            image_count,
            images,
        );
    }
}

/// # Safety
/// As for `vkCmdPipelineBarrier2`.
pub unsafe extern "system" fn cmd_pipeline_barrier2(
    commands: vk::CommandBuffer,
    info: *const vk::DependencyInfo,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let (device, it) = (DEVICES.get(commands), &*info);
        let globals = array(it.p_memory_barriers, it.memory_barrier_count);
        let buffers = array(it.p_buffer_memory_barriers, it.buffer_memory_barrier_count);
        let images = array(it.p_image_memory_barriers, it.image_memory_barrier_count);
        for it in images {
            check_layers(&device, "vkCmdPipelineBarrier2", it.image, it.subresource_range);
        }
        let mut stages = (globals.iter().map(|it| it.dst_stage_mask))
            .chain(buffers.iter().map(|it| it.dst_stage_mask))
            .chain(images.iter().map(|it| it.dst_stage_mask));
        note_barrier(&device, stages.any(|to| to.contains(vk::PipelineStageFlags2::HOST)));
        (device.real.cmd_pipeline_barrier2)(commands, info);
    }
}
