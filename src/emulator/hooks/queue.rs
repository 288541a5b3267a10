//! Submitting work, and waiting for it.

use std::ffi::c_void;

use ash::{prelude::VkResult, vk};

use super::families::presents;
use crate::emulator::{
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    queues::HappensBefore,
    raw::array,
    schedule::submission::Batches,
};

/// # Safety
/// As for `vkQueueSubmit`.
unsafe fn submit(queue: vk::Queue, batches: Batches, fence: vk::Fence) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(queue);
        let result = device.fallible(MayFail::MemoryOrLoss, || {
            device.gpu.schedule.submit(&device, queue, batches, fence)?;
            device.gpu.count(|counts| counts.submits += 1);
            Ok(vk::Result::SUCCESS)
        });
        if result == vk::Result::ERROR_DEVICE_LOST {
            batches.copy_batches(fence).for_each(|batch| device.note_dropped_batch(&batch));
        }
        device.hide_silent_loss(result)
    }
}

/// Runs a wait or a query. If it succeeds, the host has seen some work finish, and `note_finished`
/// records which.
fn observe(
    device: &EmulatedDevice,
    call: impl FnOnce() -> VkResult<vk::Result>,
    note_finished: impl FnOnce(&mut HappensBefore),
) -> vk::Result {
    let result = device.fallible(MayFail::MemoryOrLoss, call);
    if result == vk::Result::SUCCESS {
        device.track(|tracker| note_finished(&mut tracker.order));
    }
    result
}

/// Runs a wait. A wait that returns `ERROR_DEVICE_LOST` still ends the pending state of the work
/// that the loss dropped.
fn wait(
    device: &EmulatedDevice,
    call: impl FnOnce() -> VkResult<vk::Result>,
    note_finished: impl FnOnce(&mut HappensBefore),
) -> vk::Result {
    let result = observe(device, call, note_finished);
    if result == vk::Result::ERROR_DEVICE_LOST {
        device.pending_after_loss.lock().clear();
    }
    device.hide_silent_loss(result)
}

/// # Safety
/// As for `vkQueueSubmit`.
pub unsafe extern "system" fn queue_submit(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { submit(queue, Batches::v1(array(infos, count)), fence) }
}

/// # Safety
/// As for `vkQueueSubmit2`.
pub unsafe extern "system" fn queue_submit2(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo2,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { submit(queue, Batches::v2(array(infos, count)), fence) }
}

/// Runs a present or a sparse bind, which cannot be held. Any held work that the operation depends
/// on goes to the driver first, so that the driver has the signals for `semaphores`.
fn after_held_work(
    device: &EmulatedDevice,
    queue: vk::Queue,
    semaphores: &[vk::Semaphore],
    call: impl FnOnce(vk::Queue) -> vk::Result,
) -> vk::Result {
    device.fallible(MayFail::MemoryOrLoss, || {
        let real_queue = device.gpu.schedule.send_held(device, queue, semaphores)?;
        Ok(call(*real_queue))
    })
}

/// # Safety
/// As for `vkQueuePresentKHR`.
pub unsafe extern "system" fn queue_present_khr(
    queue: vk::Queue,
    info: *const vk::PresentInfoKHR,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(queue);
        let family = device.queues.name(queue).family;
        if device.gpu.layout.queue_families.get(family as usize).is_some_and(|it| !presents(it)) {
            let rule = format!("queue family {family} cannot run a present");
            device.gpu.violation("vkQueuePresentKHR", rule);
        }
        let waits = array((*info).p_wait_semaphores, (*info).wait_semaphore_count);
        after_held_work(&device, queue, waits, |real| (device.real.queue_present_khr)(real, info))
    }
}

/// # Safety
/// As for `vkQueueBindSparse`.
pub unsafe extern "system" fn queue_bind_sparse(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::BindSparseInfo,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(queue);
        let waits = array(infos, count)
            .iter()
            .flat_map(|it| array(it.p_wait_semaphores, it.wait_semaphore_count));
        after_held_work(&device, queue, &waits.copied().collect::<Vec<_>>(), |real| {
            (device.real.queue_bind_sparse)(real, count, infos, fence)
        })
    }
}

/// # Safety
/// As for `vkQueueWaitIdle`.
pub unsafe extern "system" fn queue_wait_idle(queue: vk::Queue) -> vk::Result {
    // SAFETY: the argument is the caller's.
    unsafe {
        let device = DEVICES.get(queue);
        let call_driver = || {
            let real_queue = device.queues.lock_real(queue);
            (device.real.queue_wait_idle)(*real_queue)
        };
        let note_finished =
            |order: &mut HappensBefore| order.observe_queue(device.queues.position(queue));
        wait(
            &device,
            || device.gpu.schedule.wait_idle(&device, Some(queue), call_driver),
            note_finished,
        )
    }
}

/// # Safety
/// As for `vkDeviceWaitIdle`.
pub unsafe extern "system" fn device_wait_idle(handle: vk::Device) -> vk::Result {
    // SAFETY: the argument is the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        wait(
            &device,
            || device.gpu.schedule.wait_idle(&device, None, || device.wait_idle()),
            HappensBefore::observe_all,
        )
    }
}

/// # Safety
/// As for `vkWaitForFences`.
pub unsafe extern "system" fn wait_for_fences(
    handle: vk::Device,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    timeout: u64,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and any timeout is valid.
    unsafe {
        let device = DEVICES.get(handle);
        let call_driver =
            |timeout| (device.real.wait_for_fences)(handle, count, fences, all, timeout);
        let note_finished = |order: &mut HappensBefore| {
            // A wait for any one of several fences does not tell which of them has signalled.
            if all == vk::TRUE || count == 1 {
                array(fences, count).iter().for_each(|&fence| order.observe_fence(fence));
            }
        };
        wait(
            &device,
            || device.gpu.schedule.wait(&device, timeout, || true, call_driver),
            note_finished,
        )
    }
}

/// # Safety
/// As for `vkWaitSemaphores`.
pub unsafe extern "system" fn wait_semaphores(
    handle: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    timeout: u64,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and any timeout is valid.
    unsafe {
        let device = DEVICES.get(handle);
        let semaphores = array((*info).p_semaphores, (*info).semaphore_count);
        let values = array((*info).p_values, (*info).semaphore_count);
        let is_submitted = || {
            let timelines = device.timelines.lock();
            semaphores
                .iter()
                .zip(values)
                .all(|(&semaphore, &value)| timelines.will_reach(semaphore, value))
        };
        let call_driver = |timeout| (device.real.wait_semaphores)(handle, info, timeout);
        let note_finished = |order: &mut HappensBefore| {
            if !(*info).flags.contains(vk::SemaphoreWaitFlags::ANY) || values.len() == 1 {
                semaphores
                    .iter()
                    .zip(values)
                    .for_each(|(&it, &value)| order.observe_value(it, value));
            }
        };
        wait(
            &device,
            || device.gpu.schedule.wait(&device, timeout, is_submitted, call_driver),
            note_finished,
        )
    }
}

/// # Safety
/// As for `vkGetFenceStatus`.
pub unsafe extern "system" fn get_fence_status(handle: vk::Device, fence: vk::Fence) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        let call_driver = || (device.real.get_fence_status)(handle, fence);
        let query = || device.gpu.schedule.query(&device, call_driver);
        device.hide_silent_loss(observe(&device, query, |order| order.observe_fence(fence)))
    }
}

/// # Safety
/// As for `vkGetSemaphoreCounterValue`.
pub unsafe extern "system" fn get_semaphore_counter_value(
    handle: vk::Device,
    semaphore: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        let call_driver = || (device.real.get_semaphore_counter_value)(handle, semaphore, out);
        let query = || device.gpu.schedule.query(&device, call_driver);
        let result = observe(&device, query, |order| order.observe_value(semaphore, *out));
        let reported = device.hide_silent_loss(result);
        if reported != result {
            out.write(u64::MAX);
        }
        reported
    }
}

/// # Safety
/// As for `vkResetFences`.
pub unsafe extern "system" fn reset_fences(
    handle: vk::Device,
    count: u32,
    fences: *const vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        array(fences, count).iter().for_each(|&fence| device.check_unused("vkResetFences", fence));
        device.fallible(MayFail::DeviceMemory, || {
            Ok((device.real.reset_fences)(handle, count, fences))
        })
    }
}

/// # Safety
/// As for `vkSignalSemaphore`.
pub unsafe extern "system" fn signal_semaphore(
    handle: vk::Device,
    info: *const vk::SemaphoreSignalInfo,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || {
            device.gpu.schedule.signal(&device, &*info)?;
            Ok(vk::Result::SUCCESS)
        })
    }
}

fallible_hooks! {
    DEVICES;
    MemoryOrLoss get_event_status(device: vk::Device, event: vk::Event);
    MemoryOrLoss get_query_pool_results(
        device: vk::Device, pool: vk::QueryPool, first: u32, count: u32,
        size: usize, out: *mut c_void, stride: u64, flags: vk::QueryResultFlags,
    );
    MemoryOrLoss acquire_next_image_khr(
        device: vk::Device, swapchain: vk::SwapchainKHR, timeout: u64,
        semaphore: vk::Semaphore, fence: vk::Fence, out: *mut u32,
    );
    MemoryOrLoss acquire_next_image2_khr(
        device: vk::Device, info: *const vk::AcquireNextImageInfoKHR, out: *mut u32,
    );
}
