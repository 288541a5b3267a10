#version 450

// Draws instance N as a point on pixel N of the top row of a 16 x 16 image, with its vertex's
// value plus 1.

layout(location = 0) in uint source;
layout(location = 0) flat out uint value;

void main() {
    gl_Position = vec4((vec2(gl_InstanceIndex, 0) + 0.5) / 8.0 - 1.0, 0.0, 1.0);
    gl_PointSize = 1.0;
    value = source + 1;
}
