//! A real swapchain through the emulator, in a window on an X server of the test's own.

#[path = "../common/xvfb.rs"]
mod xvfb;

use std::{
    ffi::{CString, c_char, c_int, c_void},
    process::Child,
    ptr,
};

use ash::{khr, vk};
use libloading::Library;

use crate::rig::*;

/// The root window of a new Xvfb, which is all that a surface needs.
struct Screen {
    server: Child,
    xcb: Library,
    connection: *mut c_void,
    root: u32,
}

/// libxcb's `xcb_screen_iterator_t`. A screen's first field is its root window.
#[repr(C)]
struct ScreenIterator(*const u32, c_int, c_int);

impl Screen {
    fn new() -> Self {
        // It exits when its last client leaves.
        let (server, display) = xvfb::start_xvfb(["-screen", "0", "64x64x24", "-terminate"]);
        let display = CString::new(display).unwrap();
        type Connect = unsafe extern "C" fn(*const c_char, *mut c_int) -> *mut c_void;
        type GetSetup = unsafe extern "C" fn(*mut c_void) -> *const c_void;
        type Roots = unsafe extern "C" fn(*const c_void) -> ScreenIterator;
        // SAFETY: these are libxcb's signatures, and a connection with a setup has a screen.
        unsafe {
            let xcb = Library::new("libxcb.so.1").unwrap();
            let connection =
                xcb.get::<Connect>(b"xcb_connect").unwrap()(display.as_ptr(), ptr::null_mut());
            let setup = xcb.get::<GetSetup>(b"xcb_get_setup").unwrap()(connection);
            assert!(!setup.is_null(), "cannot connect to Xvfb");
            let root = *xcb.get::<Roots>(b"xcb_setup_roots_iterator").unwrap()(setup).0;
            Self { server, xcb, connection, root }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        type Disconnect = unsafe extern "C" fn(*mut c_void);
        // SAFETY: this is libxcb's signature, and nothing uses the connection after this.
        unsafe { self.xcb.get::<Disconnect>(b"xcb_disconnect").unwrap()(self.connection) };
        self.server.wait().unwrap();
    }
}

#[test]
fn a_present_lets_held_work_run_and_reports_a_loss() {
    let screen = Screen::new();
    let emulator = emulate(layout("nvidia"));
    let entry = emulator.entry();
    let validated =
        ValidatedInstance::new(&entry, &[khr::surface::NAME, khr::xcb_surface::NAME]).unwrap();
    let rig =
        Rig::with_queues(&emulator, validated, &[khr::swapchain::NAME], &[(0, 1), (1, 1)]).unwrap();
    let surfaces = khr::surface::Instance::new(&entry, rig.instance());
    let swapchains = khr::swapchain::Device::new(rig.instance(), &rig.device);
    let queue = *rig.queue.lock().unwrap();

    // SAFETY: the swapchain is one that the surface supports, only this thread uses the queue, and
    // both objects are destroyed once the device is lost.
    unsafe {
        let window = vk::XcbSurfaceCreateInfoKHR::default()
            .connection(screen.connection)
            .window(screen.root);
        let surface = khr::xcb_surface::Instance::new(&entry, rig.instance())
            .create_xcb_surface(&window, None)
            .unwrap();
        let presents = [0, 1, 2].map(|family| {
            surfaces.get_physical_device_surface_support(rig.physical, family, surface).unwrap()
        });
        assert_eq!(presents, [true, false, false]);
        let limits =
            surfaces.get_physical_device_surface_capabilities(rig.physical, surface).unwrap();
        let format =
            surfaces.get_physical_device_surface_formats(rig.physical, surface).unwrap()[0];
        let info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface)
            .min_image_count(limits.min_image_count)
            .image_format(format.format)
            .image_extent(limits.current_extent)
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::COLOR_ATTACHMENT)
            .image_sharing_mode(vk::SharingMode::CONCURRENT)
            .queue_family_indices(&[0, 1])
            .pre_transform(limits.current_transform)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(vk::PresentModeKHR::FIFO);
        let swapchain = [swapchains.create_swapchain(&info, None).unwrap()];
        let images = swapchains.get_swapchain_images(swapchain[0]).unwrap();

        let frame = |before_present: &dyn Fn()| {
            let [acquired, drawn] =
                [(); 2].map(|()| rig.semaphore(vk::SemaphoreType::BINARY).unwrap());
            let (index, _) = swapchains.acquire_next_image(
                swapchain[0],
                u64::MAX,
                acquired,
                vk::Fence::null(),
            )?;
            let (image, layout) = (images[index as usize], vk::ImageLayout::PRESENT_SRC_KHR);
            let commands = [rig.record(rig.commands()?, |it| {
                rig.change_layout(it, image, [vk::ImageLayout::UNDEFINED, layout])
            })?];
            let (acquired, drawn, index) = ([acquired], [drawn], [index]);
            let submit = vk::SubmitInfo::default()
                .wait_semaphores(&acquired)
                .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS])
                .command_buffers(&commands)
                .signal_semaphores(&drawn);
            rig.device.queue_submit(queue, &[submit], vk::Fence::null())?;
            before_present();
            let present = vk::PresentInfoKHR::default()
                .wait_semaphores(&drawn)
                .swapchains(&swapchain)
                .image_indices(&index);
            swapchains.queue_present(queue, &present).map(drop)
        };
        for _ in 0..5 {
            frame(&|| assert_eq!(emulator.held(), 0)).unwrap();
        }
        emulator.hold_queue(1, 0);
        rig.device.queue_submit(rig.device.get_device_queue(1, 0), &[], vk::Fence::null()).unwrap();
        frame(&|| ()).unwrap();
        assert_eq!(emulator.held_on(1, 0), 1, "a queue that is held by itself stays so");
        emulator.resume();
        emulator.hold();
        for _ in 0..5 {
            frame(&|| assert_eq!(emulator.held(), 1)).unwrap();
        }
        let lost = Err(vk::Result::ERROR_DEVICE_LOST);
        assert_eq!(frame(&|| emulator.lose_device()), lost);
        assert_eq!(frame(&|| unreachable!("the acquire fails")), lost);

        swapchains.destroy_swapchain(swapchain[0], None);
        surfaces.destroy_surface(surface, None);
    }
}
