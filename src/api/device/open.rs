//! Picking a physical device, and opening it.

use std::ptr;

use ash::vk;

use super::Device;
use super::descriptor::{DeviceDescriptor, PowerPreference};
use super::physical::{PhysicalDeviceInfo, device_name};
use super::raw::RawDevice;
use super::requirements::{Feature, QUEUE_KINDS};
use crate::error::{ErrorKind, Result, error, in_call};
use crate::vulkan::{OwnedDevice, OwnedInstance, driver_error};

/// A physical device that might be opened.
struct Candidate {
    /// The device's index in the Vulkan loader's list.
    index: usize,
    handle: vk::PhysicalDevice,
    name: String,
    kind: vk::PhysicalDeviceType,
}

impl Device {
    /// Creates an instance and a device. The main queue can draw, if any of the device's queues
    /// can. If the device has a transfer-only family, [`Loader`](crate::Loader)s get a queue of
    /// that family. The instance asks for the Vulkan loader's version of Vulkan, up to 1.3.
    ///
    /// Of the devices that have everything that `descriptor` asks for, this opens the one that the
    /// [power preference](DeviceDescriptor::power_preference) puts first.
    ///
    /// # Errors
    /// Unsupported, if there is no Vulkan driver, no device by that name, or none with all that
    /// was asked for; the message says what each lacks. Validation, for options that make no sense.
    /// Out of memory.
    pub fn new(descriptor: &DeviceDescriptor<'_>) -> Result<Self> {
        in_call!(("Device::new"), {
            let features = descriptor.features.map_or(ptr::null(), |it| ptr::from_ref(it).cast());
            // SAFETY: the chain came in through an `unsafe` setter, which vouches for it.
            let is_off =
                |feature: &_| unsafe { Feature::find_disabled(*feature, features) }.is_some();
            if let Some(feature) = Self::requirements(&descriptor.options).needed().find(is_off) {
                return Err(error!(Validation, "the features must turn {} on", feature.name()));
            }

            let (entry, log) = (descriptor.entry.clone(), descriptor.validation.clone());
            // SAFETY: the extensions came in through an `unsafe` setter with this contract.
            let instance =
                unsafe { OwnedInstance::new(entry, descriptor.instance_extensions, log) }?;
            let from_environment =
                std::env::var_os("VKSTAGE_DEVICE").map(|name| name.to_string_lossy().into_owned());
            let wanted = descriptor.device.or(from_environment.as_deref()).map(str::trim);
            let raw = pick(
                &candidates(&instance)?,
                wanted.filter(|name| !name.is_empty()),
                descriptor.power_preference,
                |candidate| open(&instance, candidate, descriptor),
            )?;
            let owned = OwnedDevice { device: raw.device.clone(), instance };
            // SAFETY: the handles were just made with this chain and the requirements on, and the
            // device owns them.
            unsafe { Self::assemble(raw, descriptor.options, features, Some(owned)) }
        })
    }
}

fn candidates(instance: &OwnedInstance) -> Result<Vec<Candidate>> {
    // SAFETY: the instance is live.
    let handles = match unsafe { instance.raw.enumerate_physical_devices() } {
        Ok(handles) if !handles.is_empty() => handles,
        Ok(_) | Err(vk::Result::ERROR_INITIALIZATION_FAILED) => {
            return Err(error!(Unsupported, "no Vulkan device: {}", OwnedInstance::NO_DRIVER));
        }
        Err(code) => return Err(driver_error("vkEnumeratePhysicalDevices", code)),
    };
    let describe = |(index, handle)| {
        // SAFETY: the handle came from this instance.
        let properties = unsafe { instance.raw.get_physical_device_properties(handle) };
        Candidate { index, handle, name: device_name(&properties), kind: properties.device_type }
    };
    Ok(handles.into_iter().enumerate().map(describe).collect())
}

/// Tries the candidates that match, best first, and passes over those that are unsupported.
fn pick<T>(
    candidates: &[Candidate],
    wanted: Option<&str>,
    preference: PowerPreference,
    open: impl Fn(&Candidate) -> Result<T>,
) -> Result<T> {
    let matches = |candidate: &&Candidate| match wanted.map(|text| (text, text.parse::<usize>())) {
        None => true,
        // Only a small number is an index, so that "4090" can be part of a name.
        Some((_, Ok(number))) if number < 16 => number == candidate.index,
        Some((text, _)) => candidate.name.to_lowercase().contains(&text.to_lowercase()),
    };
    let mut matching: Vec<_> = candidates.iter().filter(matches).collect();
    matching.sort_by_key(|candidate| preference.rank(candidate.kind));

    let mut reasons = String::new();
    for candidate in matching {
        match open(candidate) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                reasons += &format!("; {error}")
            }
            opened => return opened,
        }
    }
    let list: Vec<_> = candidates.iter().map(|it| format!("{}: {}", it.index, it.name)).collect();
    Err(match wanted {
        Some(wanted) if reasons.is_empty() => {
            error!(Unsupported, "no Vulkan 1.2 device matches {wanted:?} among {list:?}")
        }
        Some(wanted) => {
            error!(Unsupported, "no usable device matches {wanted:?} among {list:?}{reasons}")
        }
        None => error!(Unsupported, "no device has all that is needed{reasons}"),
    })
}

/// Creates a `VkDevice` on the candidate, with a main queue and any transfer-only queue.
fn open(
    instance: &OwnedInstance,
    &Candidate { handle, ref name, .. }: &Candidate,
    descriptor: &DeviceDescriptor<'_>,
) -> Result<RawDevice> {
    // SAFETY: the handle came from this instance.
    let (physical, families) = unsafe {
        (
            PhysicalDeviceInfo::new(&instance.raw, handle)?,
            instance.raw.get_physical_device_queue_family_properties(handle),
        )
    };
    let first_with = |flags| families.iter().position(|family| family.queue_flags.contains(flags));
    let family = [QUEUE_KINDS, vk::QueueFlags::COMPUTE, vk::QueueFlags::GRAPHICS]
        .into_iter()
        .find_map(first_with)
        .ok_or_else(|| error!(Unsupported, "{name} lacks a queue that can draw or compute"))?
        as u32;

    // Video and optical-flow families can transfer too, but they are not the GPU's copy engines.
    let is_copy_engine = |it: &vk::QueueFamilyProperties| {
        it.queue_flags & !(vk::QueueFlags::SPARSE_BINDING | vk::QueueFlags::PROTECTED)
            == vk::QueueFlags::TRANSFER
    };
    let transfer_family = families.iter().position(is_copy_engine).map(|index| index as u32);

    let names: Vec<_> = descriptor.device_extensions.iter().map(|name| name.as_ptr()).collect();
    let one_of = |family| {
        vk::DeviceQueueCreateInfo::default().queue_family_index(family).queue_priorities(&[1.0])
    };
    let queues = Vec::from_iter([family].into_iter().chain(transfer_family).map(one_of));
    let mut info =
        vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&names);
    // This avoids `push_next`, which would write to the end of the user's chain.
    let mut features = descriptor.features.copied();
    if let Some(features) = &mut features {
        info.p_next = ptr::from_mut(features).cast();
    }
    // SAFETY: `info` points at locals and at the user's chain, which an `unsafe` setter vouches
    // for. The device is created with one queue of each family.
    let (queue, transfer_queue, device) = unsafe {
        let device = Device::requirements(&descriptor.options).added_to(
            &physical,
            instance.api_version,
            &info,
            |info| {
                // Check first, since a driver silently ignores the feature structures of a Vulkan
                // version that it lacks.
                physical.check(info).and_then(|()| physical.create_device(info, None))
            },
        )?;
        let transfer_queue =
            transfer_family.map(|family| (device.get_device_queue(family, 0), family));
        (device.get_device_queue(family, 0), transfer_queue, device)
    };
    let raw = RawDevice::new(instance.raw.clone(), handle, device, queue, family);
    Ok(RawDevice { transfer_queue, ..raw.debug_utils(instance.has_debug_utils) })
}

#[cfg(test)]
mod tests {
    use ash::vk::PhysicalDeviceType as Kind;

    use super::*;
    use crate::error::ensure;

    fn picked(wanted: Option<&str>) -> Result<usize> {
        let devices = [
            ("llvmpipe", Kind::CPU),
            ("Old Radeon", Kind::DISCRETE_GPU),
            ("Intel UHD", Kind::INTEGRATED_GPU),
            ("GeForce RTX 4090", Kind::DISCRETE_GPU),
        ];
        let candidate = |(index, (name, kind)): (usize, (&str, _))| Candidate {
            index,
            handle: vk::PhysicalDevice::null(),
            name: name.into(),
            kind,
        };
        let candidates: Vec<_> = devices.into_iter().enumerate().map(candidate).collect();
        pick(&candidates, wanted, PowerPreference::default(), |candidate| {
            ensure!(candidate.name != "Old Radeon", Unsupported, "too old");
            Ok(candidate.index)
        })
    }

    #[test]
    fn a_real_gpu_is_preferred_unless_another_is_named() {
        assert_eq!(picked(None), Ok(3));
        assert_eq!(picked(Some("0")), Ok(0));
        assert_eq!(picked(Some("INTEL")), Ok(2));
        assert_eq!(picked(Some("4090")), Ok(3));
    }

    #[test]
    fn a_name_that_matches_nothing_usable_lists_the_devices() {
        for wanted in ["radeon", "1", "4", "voodoo"] {
            let message = picked(Some(wanted)).unwrap_err().to_string();
            assert!(message.contains("2: Intel UHD"), "{message}");
        }
    }
}
