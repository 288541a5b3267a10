//! Counting and checking the commands that move bytes.

use std::{ffi::c_void, ops::Range};

use ash::vk::{self, Handle};

use crate::emulator::{
    Habit,
    device::{DEVICES, EmulatedDevice},
    queue_families::GRAPHICS_OR_COMPUTE,
    queues::{AccessKind, CommandChecker},
    raw::array,
};

/// Whether a command may write to `target`. If `Emulator::refuse_writes_to` named the target, the
/// command buffer is marked so that `vkEndCommandBuffer` fails.
fn accepts_write(
    device: &EmulatedDevice,
    commands: vk::CommandBuffer,
    target: impl Handle,
) -> bool {
    let refused = device.with_object(device.id(target), |it| it.refuses_writes) == Some(true);
    if refused {
        refuse_command(device, commands);
    }
    !refused
}

fn refuse_command(device: &EmulatedDevice, commands: vk::CommandBuffer) {
    device.with_object(device.id(commands), |it| it.has_refused_command = true);
}

/// Converts the regions of a copy between a buffer and an image to `VkBufferImageCopy`, from either
/// that or `VkBufferImageCopy2`.
macro_rules! buffer_image_regions {
    ($first:expr, $count:expr) => {
        array($first, $count).iter().map(|it| vk::BufferImageCopy {
            buffer_offset: it.buffer_offset,
            buffer_row_length: it.buffer_row_length,
            buffer_image_height: it.buffer_image_height,
            image_subresource: it.image_subresource,
            image_offset: it.image_offset,
            image_extent: it.image_extent,
        })
    };
}

/// Defines hooks that add one to a count, and record the command unchanged unless it is refused.
macro_rules! counted_hooks {
    ($(
        $count:ident $call:literal $name:ident($($arg:ident: $Arg:ty),* $(,)?) writes $target:expr,
        $note:expr;
    )*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(commands: vk::CommandBuffer, $($arg: $Arg),*) {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(commands);
                if accepts_write(&device, commands, $target) {
                    device.gpu.count(|counts| counts.$count += 1);
                    CommandChecker::note(&device, commands, $call, $note);
                    (device.real.$name)(commands, $($arg),*);
                }
            }
        }
    )*};
}

counted_hooks! {
    buffer_updates "vkCmdUpdateBuffer" cmd_update_buffer(
        buffer: vk::Buffer, offset: u64, size: u64, data: *const c_void,
    ) writes buffer,
    |it| it.buffer(buffer, AccessKind::Replace, [(offset, size)]);

    image_copies "vkCmdCopyBufferToImage" cmd_copy_buffer_to_image(
        from: vk::Buffer, to: vk::Image, layout: vk::ImageLayout,
        count: u32, regions: *const vk::BufferImageCopy,
    ) writes to,
    |it| it.upload(from, to, array(regions, count).iter().copied());

    image_copies "vkCmdCopyImageToBuffer" cmd_copy_image_to_buffer(
        from: vk::Image, layout: vk::ImageLayout, to: vk::Buffer,
        count: u32, regions: *const vk::BufferImageCopy,
    ) writes to,
    |it| it.download(from, to, array(regions, count).iter().copied());

    image_copies "vkCmdCopyImage" cmd_copy_image(
        from: vk::Image, from_layout: vk::ImageLayout, to: vk::Image, to_layout: vk::ImageLayout,
        count: u32, regions: *const vk::ImageCopy,
    ) writes to,
    |it| it.copy_image(from, to, image_regions!(regions, count));

    image_copies "vkCmdCopyBufferToImage2"
    cmd_copy_buffer_to_image2(info: *const vk::CopyBufferToImageInfo2) writes (*info).dst_image,
    |it| {
        let regions = buffer_image_regions!((*info).p_regions, (*info).region_count);
        it.upload((*info).src_buffer, (*info).dst_image, regions);
    };

    image_copies "vkCmdCopyImageToBuffer2"
    cmd_copy_image_to_buffer2(info: *const vk::CopyImageToBufferInfo2) writes (*info).dst_buffer,
    |it| {
        let regions = buffer_image_regions!((*info).p_regions, (*info).region_count);
        it.download((*info).src_image, (*info).dst_buffer, regions);
    };

    image_copies "vkCmdCopyImage2"
    cmd_copy_image2(info: *const vk::CopyImageInfo2) writes (*info).dst_image,
    |it| {
        let regions = image_regions!((*info).p_regions, (*info).region_count);
        it.copy_image((*info).src_image, (*info).dst_image, regions);
    };

    image_clears "vkCmdClearDepthStencilImage" cmd_clear_depth_stencil_image(
        image: vk::Image, layout: vk::ImageLayout, value: *const vk::ClearDepthStencilValue,
        count: u32, ranges: *const vk::ImageSubresourceRange,
    ) writes image,
    |it| it.clear(vk::QueueFlags::GRAPHICS, image, array(ranges, count));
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
                return refuse_command(&device, commands);
            }
        }
        if accepts_write(&device, commands, image) {
            device.gpu.count(|counts| counts.image_clears += 1);
            CommandChecker::note(&device, commands, "vkCmdClearColorImage", |it| {
                it.clear(GRAPHICS_OR_COMPUTE, image, array(ranges, count));
            });
            (device.real.cmd_clear_color_image)(commands, image, layout, value, count, ranges);
        }
    }
}

/// Counts and checks a copy, given the offset and size of each destination region.
fn note_copy(
    device: &EmulatedDevice,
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
    device: &EmulatedDevice,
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
        let copied = array(regions, count).iter();
        note_copy(&device, "vkCmdCopyBuffer", copied.clone().map(|it| (it.dst_offset, it.size)));
        CommandChecker::note(&device, commands, "vkCmdCopyBuffer", |it| {
            it.buffer(from, AccessKind::Read, copied.clone().map(|it| (it.src_offset, it.size)));
            it.buffer(to, AccessKind::Replace, copied.map(|it| (it.dst_offset, it.size)));
        });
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
        CommandChecker::note(&device, commands, "vkCmdCopyBuffer2", |it| {
            let (from, to) = ((*info).src_buffer, (*info).dst_buffer);
            it.buffer(from, AccessKind::Read, regions.iter().map(|it| (it.src_offset, it.size)));
            it.buffer(to, AccessKind::Replace, regions.iter().map(|it| (it.dst_offset, it.size)));
        });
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
    CommandChecker::note(&device, commands, "vkCmdFillBuffer", |it| {
        it.buffer(buffer, AccessKind::Replace, [(offset, bytes)]);
    });
    // SAFETY: the arguments are the caller's.
    unsafe { (device.real.cmd_fill_buffer)(commands, buffer, offset, size, value) };
}
