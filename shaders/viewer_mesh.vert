#version 450

// Vertices that carry all that lighting needs.

layout(binding = 0) uniform Camera {
    mat4 view_projection;
    vec3 eye;
};

layout(location = 0) in vec3 position;
layout(location = 1) in vec3 normal;
layout(location = 2) in vec3 color;

layout(location = 0) out vec3 to_eye;
layout(location = 1) out vec3 smooth_normal;
layout(location = 2) out vec3 albedo;

void main() {
    to_eye = eye - position;
    smooth_normal = normal;
    albedo = color;
    gl_Position = view_projection * vec4(position, 1.0);
}
