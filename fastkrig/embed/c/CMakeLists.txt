# Either use add_subdirectory on this folder, or install it and use find_package(fastkrig) or
# pkg-config. Then link to fastkrig::c or fastkrig::fortran. BUILD_SHARED_LIBS makes them shared.
cmake_minimum_required(VERSION 3.18)
project(fastkrig VERSION $MAJOR.$MINOR.$PATCH LANGUAGES C)

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${PROJECT_SOURCE_DIR}" is_top_level)
option(FASTKRIG_BLAS "Use BLAS for batches of variances" OFF)
option(FASTKRIG_OPENMP "Let a learner predict on OpenMP's threads" OFF)
option(FASTKRIG_NATIVE "Use all that this processor has, which is several times faster" ON)
option(FASTKRIG_INSTALL "Take part in cmake --install" ${is_top_level})
include(GNUInstallDirs)

add_library(fastkrig_c fastkrig.c)
target_include_directories(fastkrig_c PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
set_target_properties(fastkrig_c PROPERTIES C_STANDARD 99)
set(languages c)
set(dependencies "")
if(UNIX)
  set(dependencies -lm)
endif()

include(CheckCCompilerFlag)
set(flags -O3 -fno-fast-math -ffp-contract=fast)
if(FASTKRIG_NATIVE AND NOT CMAKE_CROSSCOMPILING)
  list(APPEND flags -march=native)
endif()
foreach(flag IN LISTS flags)
  string(MAKE_C_IDENTIFIER "FASTKRIG_HAS${flag}" has_flag)
  check_c_compiler_flag(${flag} ${has_flag})
  if(${has_flag})
    target_compile_options(fastkrig_c PRIVATE ${flag})
  endif()
endforeach()

if(FASTKRIG_BLAS)
  # The parent project may ask for a BLAS with 64-bit integers, and then ours must be that wide.
  if(BLA_SIZEOF_INTEGER STREQUAL "8" OR BLA_VENDOR MATCHES "ilp")
    target_compile_definitions(fastkrig_c PRIVATE FASTKRIG_BLAS_INT=int64_t)
  else()
    set(BLA_SIZEOF_INTEGER 4)
  endif()
  find_package(BLAS REQUIRED)
  target_compile_definitions(fastkrig_c PRIVATE FASTKRIG_BLAS)
  list(PREPEND dependencies ${BLAS_LINKER_FLAGS} ${BLAS_LIBRARIES})
endif()
if(FASTKRIG_OPENMP)
  find_package(OpenMP REQUIRED COMPONENTS C)
  separate_arguments(openmp_flags NATIVE_COMMAND "${OpenMP_C_FLAGS}")
  target_compile_options(fastkrig_c PRIVATE ${openmp_flags})
  target_include_directories(fastkrig_c PRIVATE ${OpenMP_C_INCLUDE_DIRS})
  list(PREPEND dependencies ${OpenMP_C_LIBRARIES})
endif()
target_link_libraries(fastkrig_c PUBLIC ${dependencies})

include(CheckLanguage)
check_language(Fortran)
if(CMAKE_Fortran_COMPILER)
  enable_language(Fortran)
  set(modules ${CMAKE_CURRENT_BINARY_DIR}/modules)
  add_library(fastkrig_fortran fastkrig.f90)
  set_target_properties(fastkrig_fortran PROPERTIES Fortran_MODULE_DIRECTORY ${modules})
  # Not in the plain include folder, which pkg-config and CMake leave out if C searches it anyway.
  target_include_directories(fastkrig_fortran PUBLIC
    $<BUILD_INTERFACE:${modules}> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}/fastkrig>)
  target_link_libraries(fastkrig_fortran PUBLIC fastkrig_c)
  if(UNIX AND NOT APPLE)
    set_target_properties(fastkrig_fortran PROPERTIES INSTALL_RPATH "$ORIGIN")
  endif()
  list(APPEND languages fortran)
endif()

foreach(language IN LISTS languages)
  add_library(fastkrig::${language} ALIAS fastkrig_${language})
  set_target_properties(fastkrig_${language} PROPERTIES EXPORT_NAME ${language}
    VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
    POSITION_INDEPENDENT_CODE ON WINDOWS_EXPORT_ALL_SYMBOLS ON)
endforeach()

if(NOT FASTKRIG_INSTALL)
  return()
endif()

list(TRANSFORM languages PREPEND fastkrig_ OUTPUT_VARIABLE targets)
set(package ${CMAKE_INSTALL_LIBDIR}/cmake/fastkrig)
include(CMakePackageConfigHelpers)
write_basic_package_version_file(fastkrigConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(TARGETS ${targets} EXPORT fastkrig)
install(EXPORT fastkrig NAMESPACE fastkrig:: FILE fastkrigConfig.cmake DESTINATION ${package})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/fastkrigConfigVersion.cmake DESTINATION ${package})
install(FILES fastkrig.h TYPE INCLUDE)

# Its paths are relative to its own, so that it follows cmake --install --prefix.
function(install_pkg_config name folder libraries)
  file(RELATIVE_PATH includes ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR}${folder})
  list(JOIN dependencies " " others)
  file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/${name}.pc
    "libdir=\${pcfiledir}/..\n"
    "Name: ${name}\n"
    "Description: Kriging surrogates for simulation codes\n"
    "Version: ${PROJECT_VERSION}\n"
    "Cflags: -I\${libdir}/${includes}\n"
    "Libs: -L\${libdir} ${libraries} ${others}\n")
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()

install_pkg_config(fastkrig "" -lfastkrig_c)
if(CMAKE_Fortran_COMPILER)
  install(DIRECTORY ${modules}/ DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/fastkrig)
  install_pkg_config(fastkrig-fortran /fastkrig "-lfastkrig_fortran -lfastkrig_c")
endif()
