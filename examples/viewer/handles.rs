//! A window's raw handles, in the form that most drivers can make a surface from.

use std::ffi::c_void;
use std::num::NonZero;
use std::ptr::NonNull;

use anyhow::{Context, Result};
use winit::raw_window_handle::{
    HasDisplayHandle, HasWindowHandle, RawDisplayHandle, RawWindowHandle, XcbDisplayHandle,
    XcbWindowHandle,
};
use winit::window::Window;

/// On X11, winit gives Xlib's handles. This turns them into XCB's, since SwiftShader takes no
/// others.
pub fn of(window: &Window) -> Result<(RawDisplayHandle, RawWindowHandle)> {
    let handles = (window.display_handle()?.as_raw(), window.window_handle()?.as_raw());
    let (RawDisplayHandle::Xlib(display), RawWindowHandle::Xlib(window)) = handles else {
        return Ok(handles);
    };
    type GetConnection = unsafe extern "C" fn(NonNull<c_void>) -> Option<NonNull<c_void>>;
    let xlib = display.display.context("the window has no display")?;
    // SAFETY: winit has loaded this library already, the function has this type, and the display is
    // open. The connection is the display's, so it lives as long.
    let connection = unsafe {
        libloading::Library::new("libX11-xcb.so.1")?.get::<GetConnection>(b"XGetXCBConnection")?(
            xlib,
        )
    };
    let id = NonZero::new(window.window as u32).context("the window has no id")?;
    Ok((XcbDisplayHandle::new(connection, display.screen).into(), XcbWindowHandle::new(id).into()))
}
