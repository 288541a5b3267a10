//! Picking a physical device, and opening it.

use ash::{khr, vk};

use super::raw::{QUEUE_KINDS, device_name};
use super::{Device, DeviceDescriptor, RawDevice};
use crate::error::{Result, ensure, error, in_call};
use crate::vulkan::{OwnedDevice, OwnedInstance, driver_error, supports_extension};

struct Candidate {
    handle: vk::PhysicalDevice,
    name: String,
    kind: vk::PhysicalDeviceType,
    /// `None` if the library cannot run on it.
    queue_family: Option<u32>,
}

impl Device {
    /// Creates an instance and a device with one queue, which can draw if any can. The instance
    /// asks for the loader's version of Vulkan, up to 1.3.
    ///
    /// # Errors
    /// Unsupported, if there is no Vulkan 1.2 driver, no device by that name, or it lacks something
    /// that was asked for. Validation, for options that make no sense. Out of memory.
    pub fn new(descriptor: &DeviceDescriptor<'_>) -> Result<Self> {
        in_call!(("Device::new"), {
            let (entry, log) = (descriptor.entry.clone(), descriptor.validation.clone());
            // SAFETY: the extensions came in through an `unsafe` setter with this contract.
            let instance =
                unsafe { OwnedInstance::new(entry, descriptor.instance_extensions, log) }?;
            let from_environment =
                std::env::var_os("VKSTAGE_DEVICE").map(|name| name.to_string_lossy().into_owned());
            let wanted = descriptor.device.or(from_environment.as_deref()).map(str::trim);
            let (physical_device, family) =
                pick(&candidates(&instance)?, wanted.filter(|name| !name.is_empty()))?;

            let device = create_device(&instance, physical_device, family, descriptor)?;
            // SAFETY: the device was created with one queue of this family.
            let queue = unsafe { device.get_device_queue(family, 0) };
            let raw = RawDevice::new(
                instance.raw.clone(),
                physical_device,
                device.clone(),
                queue,
                family,
            )
            .debug_utils(instance.has_debug_utils);
            // SAFETY: the handles were just made with the requirements on, and the device owns
            // them.
            unsafe {
                Self::assemble(raw, descriptor.options, Some(OwnedDevice { device, instance }))
            }
        })
    }
}

fn candidates(instance: &OwnedInstance) -> Result<Vec<Candidate>> {
    // SAFETY: the instance is live.
    let handles =
        unsafe { instance.raw.enumerate_physical_devices() }.map_err(|code| match code {
            vk::Result::ERROR_INITIALIZATION_FAILED => {
                error!(Unsupported, "no Vulkan device: {}", OwnedInstance::NO_DRIVER)
            }
            _ => driver_error("vkEnumeratePhysicalDevices", code),
        })?;
    let describe = |handle| {
        // SAFETY: the handle came from this instance.
        let (properties, families) = unsafe {
            (
                instance.raw.get_physical_device_properties(handle),
                instance.raw.get_physical_device_queue_family_properties(handle),
            )
        };
        let first_with =
            |flags| families.iter().position(|family| family.queue_flags.contains(flags));
        let family = [QUEUE_KINDS, vk::QueueFlags::COMPUTE, vk::QueueFlags::GRAPHICS]
            .into_iter()
            .find_map(first_with);
        Candidate {
            handle,
            name: device_name(&properties),
            kind: properties.device_type,
            queue_family: family
                .filter(|_| properties.api_version >= vk::API_VERSION_1_2)
                .map(|index| index as u32),
        }
    };
    Ok(handles.into_iter().map(describe).collect())
}

fn pick(candidates: &[Candidate], wanted: Option<&str>) -> Result<(vk::PhysicalDevice, u32)> {
    let matches = |index: usize, candidate: &Candidate| match wanted
        .map(|text| (text, text.parse::<usize>()))
    {
        None => true,
        // "4090" is a name on any machine that has fewer devices than that.
        Some((_, Ok(number))) if number < 16 => number == index,
        Some((text, _)) => candidate.name.to_lowercase().contains(&text.to_lowercase()),
    };
    let preference = |candidate: &Candidate| match candidate.kind {
        vk::PhysicalDeviceType::DISCRETE_GPU => 0,
        vk::PhysicalDeviceType::INTEGRATED_GPU => 1,
        vk::PhysicalDeviceType::CPU => 3,
        _ => 2,
    };
    let matching =
        candidates.iter().enumerate().filter(|&(index, candidate)| matches(index, candidate));
    let usable = matching.filter_map(|(_, candidate)| Some((candidate, candidate.queue_family?)));
    if let Some((best, family)) = usable.min_by_key(|(candidate, _)| preference(candidate)) {
        return Ok((best.handle, family));
    }
    let list: Vec<_> =
        candidates.iter().enumerate().map(|(index, c)| format!("{index}: {}", c.name)).collect();
    Err(match wanted {
        Some(wanted) => {
            error!(Unsupported, "no Vulkan 1.2 device matches {wanted:?} among {list:?}")
        }
        None => {
            error!(Unsupported, "no Vulkan 1.2 device among {list:?}: {}", OwnedInstance::NO_DRIVER)
        }
    })
}

fn create_device(
    instance: &OwnedInstance,
    physical_device: vk::PhysicalDevice,
    family: u32,
    descriptor: &DeviceDescriptor<'_>,
) -> Result<ash::Device> {
    // SAFETY: the physical device came from this instance.
    let available = unsafe { instance.raw.enumerate_device_extension_properties(physical_device) };
    let available =
        available.map_err(|code| driver_error("vkEnumerateDeviceExtensionProperties", code))?;
    let mut names = descriptor.device_extensions.to_vec();
    if let Some(missing) = names.iter().find(|name| !supports_extension(&available, name)) {
        return Err(error!(Unsupported, "the device extension {missing:?} is not available"));
    }
    // A device that offers this one requires it.
    names.extend(
        Some(khr::portability_subset::NAME).filter(|name| supports_extension(&available, name)),
    );
    names.sort_unstable();
    names.dedup();
    let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();

    let mut timeline =
        vk::PhysicalDeviceTimelineSemaphoreFeatures::default().timeline_semaphore(true);
    let mut address =
        vk::PhysicalDeviceBufferDeviceAddressFeatures::default().buffer_device_address(true);
    let queues =
        [vk::DeviceQueueCreateInfo::default().queue_family_index(family).queue_priorities(&[1.0])];
    let mut info =
        vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&names);
    if let Some(features) = descriptor.features {
        info.p_next = std::ptr::from_ref(features).cast();
    }
    // Pushing puts ours in front, so the user's chain is never written to.
    let chained = ChainedFeatures::of(descriptor.features);
    if is_needed("timelineSemaphore", chained.timeline_semaphore)? {
        info = info.push_next(&mut timeline);
    }
    if descriptor.options.buffer_device_address
        && is_needed("bufferDeviceAddress", chained.buffer_device_address)?
    {
        info = info.push_next(&mut address);
    }
    // SAFETY: `info` points at locals and at the user's chain, which an `unsafe` setter vouches
    // for. Features that the device lacks come back as an error.
    unsafe { instance.raw.create_device(physical_device, &info, None) }
        .map_err(|code| driver_error("vkCreateDevice", code))
}

fn is_needed(feature: &str, in_chain: Option<vk::Bool32>) -> Result<bool> {
    ensure!(in_chain != Some(vk::FALSE), Validation, "the features must turn {feature} on");
    Ok(in_chain.is_none())
}

/// What the user's chain says of the library's features. Vulkan forbids saying it twice.
#[derive(Default)]
struct ChainedFeatures {
    timeline_semaphore: Option<vk::Bool32>,
    buffer_device_address: Option<vk::Bool32>,
}

impl ChainedFeatures {
    fn of(features: Option<&vk::PhysicalDeviceFeatures2<'_>>) -> Self {
        use vk::StructureType as Type;
        let mut found = Self::default();
        let mut next: *const vk::BaseInStructure<'_> =
            features.map_or(std::ptr::null(), |f| f.p_next.cast_const().cast());
        while !next.is_null() {
            // SAFETY: the setter's contract makes this a valid chain, whose tags name their types.
            unsafe {
                match (*next).s_type {
                    Type::PHYSICAL_DEVICE_VULKAN_1_2_FEATURES => {
                        let all = &*next.cast::<vk::PhysicalDeviceVulkan12Features<'_>>();
                        found.timeline_semaphore = Some(all.timeline_semaphore);
                        found.buffer_device_address = Some(all.buffer_device_address);
                    }
                    Type::PHYSICAL_DEVICE_TIMELINE_SEMAPHORE_FEATURES => {
                        let one = &*next.cast::<vk::PhysicalDeviceTimelineSemaphoreFeatures<'_>>();
                        found.timeline_semaphore = Some(one.timeline_semaphore);
                    }
                    Type::PHYSICAL_DEVICE_BUFFER_DEVICE_ADDRESS_FEATURES => {
                        let one =
                            &*next.cast::<vk::PhysicalDeviceBufferDeviceAddressFeatures<'_>>();
                        found.buffer_device_address = Some(one.buffer_device_address);
                    }
                    _ => {}
                }
                next = (*next).p_next;
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{Handle, PhysicalDeviceType as Kind};

    use super::*;

    fn picked(wanted: Option<&str>) -> Result<u64> {
        let devices = [
            ("llvmpipe", Kind::CPU, Some(0)),
            ("Old Radeon", Kind::DISCRETE_GPU, None),
            ("Intel UHD", Kind::INTEGRATED_GPU, Some(0)),
            ("GeForce RTX 4090", Kind::DISCRETE_GPU, Some(0)),
        ];
        let candidate = |(index, (name, kind, queue_family)): (u64, (&str, _, _))| Candidate {
            handle: vk::PhysicalDevice::from_raw(index),
            name: name.into(),
            kind,
            queue_family,
        };
        let candidates: Vec<_> = (0..).zip(devices).map(candidate).collect();
        pick(&candidates, wanted).map(|(handle, _)| handle.as_raw())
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
